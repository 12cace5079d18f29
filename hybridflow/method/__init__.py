"""The hybrid method of Zhang et al., "One-Step Evolution for Long-Time Extrapolation".

Equation numbers are that paper's. A state is a tensor `(batch, channel, *space)`. Read in this
order:

| Module | Equation | The paper's | Ours |
|---|---|---|---|
| `step` | 6 | The step `project(prior(u) + corrector(u, prior(u)))` | Uneven steps, forcing |
| `transfer`, `prior` | 8 | Restrict, step the cheap solver, prolong | |
| `corrector` | 9, 12 | `PaperCorrector`, whose output is scaled and added | `DefaultCorrector` |
| `networks` | 10, 11 | `ResidualCNN`, which starts at zero | The balanced and gated CNNs |
| `projection` | 13 | Hard constraints on the new state | Each one's formula |
| `residual` | 15, 16 | The weak residual, for training with no reference | Its test functions |
| `defect` | none | | A numerical correction, from one evaluation of the equations |

The loss (Eq. 14 and 17) is in `hybridflow.training`, and the rollout (Eq. 18) is in
`hybridflow.simulation`. The other modules serve those above:

- `space` is all that the method asks of a discretisation. The backends implement it.
- `scaled_network` pads and scales a CNN's inputs, and scales its output.
- `norms` measures fields, over all ranks.
- `snapshots` turns a corrector into plain data, and back.
"""
