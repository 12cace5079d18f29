"""Matplotlib figures of runs and comparisons. None uses pyplot, so its state is left alone."""
