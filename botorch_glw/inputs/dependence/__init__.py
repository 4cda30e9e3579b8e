"""How the inputs depend on each other, other than by a given correlation."""
