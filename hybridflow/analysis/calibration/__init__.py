"""Fits parameters to measured outputs."""
