"""How large a run's error is, with no reference: finer runs, and the equations on the target grid.

May import `training` and what that may. It sees no reference and no exact solution.
"""
