"""From the text of a problem's equations to a `Pde`, and the tools that work on a `Pde`.

Users' text is parsed and interpreted. It is never executed, and no Python is generated from it.

`reading.read_pde` runs these passes, in this order:

1. `syntax` parses each line into a syntax tree.
2. `roles` tells from that tree what the line is: an equation, or a condition on a wall or a solid.
3. `namespace` evaluates the tree to a tensor of symbolic expressions. It uses `operators` for
   vector calculus, `complex_numbers` for complex arithmetic and `algebra` for real scalars.
4. `draft` collects one real row, `left = right`, for each component of each line.
5. `lowering` rewrites those rows to first order in time, and removes pins, gauges and definitions.
6. `capacities` removes the factors and the nonlinear functions that stand with a `dt`.
7. `stages` orders the fields with no `dt`, and the integrals, so that each follows from the state.
8. `splitting` sorts the other rows into `M dt(X) + L X = F(t, X)`, which `pde` holds.

A discretisation then calls `counting`, which checks the number of conditions on each wall.

Parameters:

- `tables`: piecewise linear functions from data, such as `k(T)`.
- `inputs`: parameters that stay symbols, for batches and gradients.

Tools for a finished `Pde`:

- `evaluation`: the interpreter that turns expressions into numbers, in NumPy or torch.
- `timeline`: the times at which steps must end because the data jump, bend or pulse.
- `freezing`: time-dependent coefficients replaced by constants, for matrices that are built once.
- `walls`: recognises Dirichlet, Neumann and open boundaries.
- `waves`: flux Jacobians and wave speeds, and whether shocks can form.
- `printing`: the equations in the user's own names.
"""
