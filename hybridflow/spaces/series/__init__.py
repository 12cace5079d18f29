"""Fourier, sine and cosine series, for smooth problems that are periodic or mirrored in walls.
May import the loose modules of `spaces`, and no other discretisation.
"""
