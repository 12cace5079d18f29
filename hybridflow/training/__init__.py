"""Trains a corrector from the residual of the equations (Eq. 14 to 17), with no reference solution.

The corrector is added to each step of a coarse solver, the prior. Training takes its states from
the first steps of a run, the window, and models are compared over a longer run, the horizon.

`fitting` is one whole training, and the place to start. It uses these modules:

| Module | Job |
|---|---|
| `diagnosis` | Checks that the residual can see the prior's error |
| `probing` | Chooses the default corrector's working grid, defect and damping |
| `default`, `balanced`, `paper` | The recipes, each of which yields a stream of losses |
| `perturbations`, `weak_forms` | The recipes' training states, and the paper's test functions |
| `ranges` | Extends the default recipe to a range of parameters |
| `loop` | Runs the optimiser on a recipe's losses |
| `selection` | Scores a model by the residuals along its own rollout |

`session` adds checkpoints on disk, and `time_step` chooses `tau` for a user who gives none.
"""
