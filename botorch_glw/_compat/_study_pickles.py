"""The state of a `Study` that a release of format 1 or 2 pickled."""

from typing import Any


def todays(state: dict[str, Any]) -> dict[str, Any]:
    """The same study, as it is pickled today. Format 1 had no outputs."""
    state = {"_outputs": None, "_tables": None} | state
    if "_rows" in state:
        state["_tables"] = {"evaluations": state.pop("_rows")}
    return state
