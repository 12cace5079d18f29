"""Finite volumes: the explicit, Godunov and implicit schemes, and cut cells.

The schemes, each in a folder of its own, share the modules at this level:

- `mesh`: the cells, their faces, and coefficients sampled on them.
- `walls`: the conditions on each wall, and extrapolation to it.
- `upwinding`: limiters and upwind fluxes.
- `transfer`: moving a state between grids.
- `terms`: the equations, sorted into divergences of fluxes and sources.
- `space`: the base class of their discretisations.

All take their steps through `hybridflow.timestepping.control.Controller`.
"""
