"""The implicit finite-volume scheme, for stiff, nonlinear and coupled problems.

`equations` turns a PDE into pointwise `terms` on cells, faces and walls. `mesh` has the sparse
difference matrices of one grid, and `assembly` sums the terms and their exact Jacobian. `dae`
presents the result to the implicit integrator as a differential-algebraic system, and `space` joins
these parts into a discretisation.
"""
