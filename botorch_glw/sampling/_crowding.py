"""How many inputs are many."""

MANY_INPUTS = 20  # Past this, a few hundred runs cannot settle each input apart.
