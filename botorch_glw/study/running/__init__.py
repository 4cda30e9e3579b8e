"""Evaluating the simulator: executors, timeouts and restarts."""
