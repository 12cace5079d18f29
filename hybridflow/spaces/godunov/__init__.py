"""Flux form for waves: a one-step Godunov scheme in kernels, with shores and open ends.

May import the loose modules of `spaces`, and the cells and terms of `spaces.flux`.
"""
