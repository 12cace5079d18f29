"""Finite volumes with cut cells round solids, and for incompressible flow between walls.

It builds on the implicit scheme's terms. `geometry` measures how solids cut the cells, `nodes`
chooses the unknowns, and `mesh` adapts the difference matrices to them. `flow` and `pressure` add a
staggered velocity, and `states` maps it to the cell centres. `solenoidal` solves its implicit
steps. `space` joins these parts into a discretisation.
"""
