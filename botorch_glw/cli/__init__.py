"""The commands, the study's TOML file and the demo.

`_commands` and `_demo` import torch, so `_main` imports them only when they are needed.
The modules here are private: import public names from `botorch_glw`.
"""
