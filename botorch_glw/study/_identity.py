"""Whether a file holds the problem that it is opened for."""

import json
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from botorch_glw._checks import Array


class Identity(NamedTuple):
    """What tells one problem from another.

    Attributes:
        numbers: Arrays by name, which a new file stores.
        scales: For each of those, what a difference is measured against.
        earlier: Gives the `numbers` that older releases stored for the same problem.
            It may be slow, and is called only if today's do not match.
    """

    numbers: dict[str, Array]
    scales: dict[str, Array]
    earlier: Callable[[], Iterable[dict[str, Array]]] = list

    def entries(self) -> dict[str, str]:
        """The numbers as JSON."""
        return {key: json.dumps(value.tolist()) for key, value in self.numbers.items()}

    def difference(self, entries: dict[str, str]) -> str | None:
        """The name of an array that shows `entries` to be another problem's, if any."""
        key = self._first_unequal(entries, self.numbers)
        if key and all(self._first_unequal(entries, old) for old in self.earlier()):
            return key
        return None

    def _first_unequal(
        self, entries: dict[str, str], numbers: dict[str, Array]
    ) -> str | None:
        for key, value in numbers.items():
            stored = np.array(json.loads(entries.get(key, "[]")))
            if stored.shape != value.shape:
                return key
            with np.errstate(invalid="ignore"):  # Infinite on both sides.
                if (abs(stored - value) > 1e-6 * self.scales[key]).any():
                    return key
        return None
