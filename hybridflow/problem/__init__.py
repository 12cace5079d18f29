"""The PDE problem as a user writes it, and the choice of its discretisation.

problem           `Problem`: equations, domain, parameters and initial state
base              `BaseProblem`, the interface that the rest of the package uses
equations/        from the text of the equations to a symbolic `Pde`
data/             initial states and coefficients from expressions, arrays and files
parameters        numbers, coefficient fields and lookup tables, by name
grid, solids      the axes of the box, and the solid bodies in it
discretisation    the base class of the spatial discretisations
choice            the table of discretisations, and the rule that picks one
discretised       the part of `Problem` that keeps its discretisation, or switches to another
outputs           output expressions and stopping conditions
sampling          expressions on a grid, with their means, integrals and extrema
interpolation     interpolation and differentiation matrices along one axis
admissibility     warnings about an initial state that the equations do not admit
poles             the test for a step that has jumped a pole of the equations
growth            the resolution that linearly unstable waves need
"""
