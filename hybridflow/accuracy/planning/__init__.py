"""The front doors to a tolerance.

planner  `solve` and `plan`: they check their arguments, and build the model.
search   The whole search for one problem, and the record of its result.
savings  The search from an answer to a cheaper solver, for a model that is used again.
ranges   Plans that hold over ranges of parameters.
"""
