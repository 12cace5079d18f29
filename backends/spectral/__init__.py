"""Spectral discretisations, and the prior that steps them."""
