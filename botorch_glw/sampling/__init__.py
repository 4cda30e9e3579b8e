"""Candidate sets, first designs and samples of the tails.

The modules here are private: import public names from `botorch_glw`.
"""
