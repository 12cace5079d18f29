"""Runs of a model through time (Eq. 18).

`loop` has the one time loop. What happens along the way is done by its callbacks: `stops`,
`recording` (peaks and series), `between` (states within a step), `estimate`, `checks` and `output`.
`guard` chooses the steps that a rollout keeps, and `precision` their type. `rollout` puts these
together, `request` serves `Hybrid.rollout`, and `sweeps` and `differentiable` run a model at other
values of its parameters. For the latter, `courses` checks the steps, `set_ups` discretises the
model, and `traced_run` takes the steps.
"""
