"""The input distribution p_x: marginals, their dependence, and its density.

The modules here are private: import public names from `botorch_glw`.
"""
