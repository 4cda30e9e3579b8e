"""The acquisition functions, one file a formula.

The modules here are private: import public names from `botorch_glw`.
"""
