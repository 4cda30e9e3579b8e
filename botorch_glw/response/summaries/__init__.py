"""Moments, the expected shortfall and Sobol indices, under posterior draws."""
