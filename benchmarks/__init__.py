"""Accuracy and speed benchmarks. Run them from the repository's root with `-m`."""
