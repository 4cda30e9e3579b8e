"""Any model's moments at the candidates: reading it, the cache and the sweep.

The modules here are private: import public names from `botorch_glw`.
"""
