"""How far a problem has too many inputs for a few hundred runs to settle each apart."""

_FEW, _MANY = 12, 22


def crowding(dim: int) -> float:
    """0 for few inputs, and rising to 1 for many."""
    return min(max((dim - _FEW) / (_MANY - _FEW), 0.0), 1.0)
