"""Monte Carlo discrete optimization.

The modules here are private: import public names from `botorch_glw`.
"""
