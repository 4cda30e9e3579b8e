"""Input distributions and candidate sets.

The modules here are private: import public names from `botorch_glw`.
"""
