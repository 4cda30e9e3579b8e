"""A user's mistakes, and the nearest right spelling, without importing torch."""

import difflib
from collections.abc import Iterable


class Mistake(ValueError):
    """An `InputError` in code that cannot wait for BoTorch, from which that derives."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence with the choice that `word` is nearest to, or else with them all."""
    known = list(choices)
    folded = {choice.casefold(): choice for choice in known}
    for nearest in difflib.get_close_matches(word.casefold(), folded, 1):
        return f"Did you mean {folded[nearest]!r}?"
    listed = ", ".join(known[:20]) + ", ..." * (len(known) > 20)
    return f"The choices are: {listed}." if known else "There is none."
