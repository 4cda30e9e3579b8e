"""The default surrogate: its kernels and its fit.

The modules here are private: import public names from `botorch_glw`.
"""
