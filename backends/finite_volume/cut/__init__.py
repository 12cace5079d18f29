"""Cut cells round solids, and enclosed incompressible flow, built on the implicit scheme's terms.

`geometry` measures how solids cut the cells, `nodes` chooses the unknowns, and `mesh` adapts the
box's matrices to them. `flow` and `pressure` add a staggered velocity, and `states` maps it to the
cells. `space` joins these parts into a discretisation.
"""
