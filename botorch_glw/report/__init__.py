"""The HTML page that `Study.report` writes.

The modules here are private: import public names from `botorch_glw`.
"""
