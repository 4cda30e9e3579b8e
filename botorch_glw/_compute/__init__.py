"""Compilation, threads and SIMD for the hot loops. Private."""
