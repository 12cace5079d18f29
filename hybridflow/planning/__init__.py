"""From a tolerance to the quickest solver that meets it: short trials, judged by how they converge.
May import `model` and what that may. It sees no reference and no exact solution.
"""
