"""Solids and enclosed flow: the implicit scheme's mesh, with cut cells and staggered velocities.

May import the loose modules of `spaces`, `spaces.implicit`, and the terms of `spaces.flux`.
"""
