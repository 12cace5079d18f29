"""Polynomials on one Chebyshev axis, Fourier modes on the others: smooth problems with any walls.
May import the loose modules of `spaces`, and no other discretisation.
"""
