"""The answer: distribution, intervals and plots.

The modules here are private: import public names from `botorch_glw`.
"""
