"""The implicit scheme: the equations as sparse matrices around pointwise functions.

So their Jacobian is exact, and a wall's value, a lump or an integral is one more unknown.
May import the loose modules of `spaces`, and the cells, terms and transfers of `spaces.flux`.
"""
