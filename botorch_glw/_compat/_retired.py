"""Inert copies of the private objects in old pickles, which today's code converts."""

from typing import Any


class Retired:
    """The attributes of an old object, or the `args` of its constructor.

    It pickles again as it came, so that its meaning never changes.
    """

    args: tuple[Any, ...] = ()

    def __init__(self, *args: Any) -> None:
        self.args = args

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name)  # Tells a type checker that it may have any.


def retired(*names: str) -> dict[str, Any]:
    """A class for each name, at home where pickles look for it."""
    home = {"__module__": "botorch_glw._pickles"}
    return {name: type(name, (Retired,), home) for name in names}
