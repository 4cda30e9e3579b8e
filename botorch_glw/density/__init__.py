"""The weighted density estimate.

The modules here are private: import public names from `botorch_glw`.
"""
