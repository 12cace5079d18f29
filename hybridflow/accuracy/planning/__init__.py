"""The search for the cheapest solver that meets a tolerance.

planner      `plan`: checks its arguments, and builds the model.
search       The whole search for one problem, and the record of its result.
horizon      The approximate time at which a stop condition is met.
cost_search  The search from a reference run to a cheaper run that is still accurate enough.
payback      The training of a network, if the coming runs repay it.
ranges       Plans that hold over ranges of parameters.
"""
