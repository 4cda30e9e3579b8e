"""The criteria among which the adaptive acquisition chooses."""
