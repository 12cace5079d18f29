"""Runs of a model through time (Eq. 18).

`loop` has the one time loop. What happens along the way is done by its callbacks: `stops`,
`recording` (peaks and series), `estimate`, `checks` and `output`. `guard` chooses the steps that a
rollout keeps. `rollout` puts these together, `request` serves `Hybrid.rollout`, and `sweeps` and
`differentiable` run a model at other values of its parameters.
"""
