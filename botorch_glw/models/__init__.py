"""The fit, the cache, and reading a BoTorch model.

The modules here are private: import public names from `botorch_glw`.
"""
