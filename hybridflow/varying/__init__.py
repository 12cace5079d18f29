"""One model at other values of its parameters: sweeps, gradients and plans for a range.

May import `certifying`, `running` and all below them.
"""
