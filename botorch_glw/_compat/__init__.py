"""All that exists only to read what an earlier release stored.

Other modules import from here only once they meet such a file or pickle.
"""
