"""A probability as a function of the ranges, and the cheapest safe values."""
