"""The parts of a loop around an acquisition: first design, failures and stopping.

The modules here are private: import public names from `botorch_glw`.
"""
