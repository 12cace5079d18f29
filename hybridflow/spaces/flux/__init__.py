"""Flux form on uniform cells: any walls on any axes, coefficients that jump, and shocks.
May import the loose modules of `spaces`, and no other discretisation.
"""
