"""A count that is a float, as every input is, and that `range` and indexing accept."""

from collections.abc import Callable
from typing import Any


def _closed(operation: Callable[..., Any]) -> Callable[..., Any]:
    """A float's method, whose result is `Whole` where an int's would be an int."""

    def method(*operands: Any) -> Any:
        result = operation(*operands)
        counts = all(isinstance(value, int | Whole) for value in operands)
        whole = counts and isinstance(result, float) and result.is_integer()
        return Whole(result) if whole else result

    return method


class Whole(float):
    """A float without a fraction, which stays one in `n + 1`, `n // 2` and the like."""

    __slots__ = ()

    def __index__(self) -> int:
        return int(self)

    def __format__(self, spec: str) -> str:
        return format(int(self) if spec.endswith("d") else float(self), spec)

    __add__, __radd__ = _closed(float.__add__), _closed(float.__radd__)
    __sub__, __rsub__ = _closed(float.__sub__), _closed(float.__rsub__)
    __mul__, __rmul__ = _closed(float.__mul__), _closed(float.__rmul__)
    __mod__, __rmod__ = _closed(float.__mod__), _closed(float.__rmod__)
    __pow__, __rpow__ = _closed(float.__pow__), _closed(float.__rpow__)
    __floordiv__ = _closed(float.__floordiv__)
    __rfloordiv__ = _closed(float.__rfloordiv__)
    __neg__, __abs__ = _closed(float.__neg__), _closed(float.__abs__)
