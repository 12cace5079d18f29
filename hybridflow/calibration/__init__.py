"""Parameters from measured outputs, by least squares, with their standard errors.

May import `planning` and all below it.
"""
