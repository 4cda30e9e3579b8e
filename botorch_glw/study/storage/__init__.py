"""A study's file."""
