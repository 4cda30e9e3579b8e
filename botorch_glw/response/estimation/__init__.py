"""Probabilities and their intervals, from a sample of the tails and posterior draws."""
