"""An external program as a simulator.

The modules here are private: import public names from `botorch_glw`.
"""
