"""Fragility curves and sizing, for inputs that are ranges.

The modules here are private: import public names from `botorch_glw`.
"""
