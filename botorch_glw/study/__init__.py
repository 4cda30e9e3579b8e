"""Ask and tell, the run loop and the store.

The modules here are private: import public names from `botorch_glw`.
"""
