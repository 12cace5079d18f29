"""Matplotlib figures of runs and comparisons."""
