"""The implicit finite-volume scheme, for stiff, nonlinear and coupled problems.

`equations` turns a PDE into pointwise `terms` on cells, faces and walls. `mesh` has the sparse
matrices of one grid, `assembly` sums the terms and their exact Jacobian, and `dae` offers them to
the implicit integrator. `space` joins these parts into a discretisation.
"""
