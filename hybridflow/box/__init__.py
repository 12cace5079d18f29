"""Numerics on a box with periodic or walled axes: the space of a `Problem`."""
