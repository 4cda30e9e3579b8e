"""What the private names in old pickles stand for today."""

from typing import Any

import botorch_glw
from botorch_glw._compat import _inputs, _surrogates

_NAMES = _inputs.NAMES | _surrogates.NAMES


def resolve(name: str) -> Any:
    """The object for a name, whichever of the package's modules a pickle gives it."""
    if name in _NAMES:
        return _NAMES[name]
    if name in botorch_glw.__all__:
        return getattr(botorch_glw, name)
    raise AttributeError(f"No release of botorch_glw has stored a {name!r}.")
