"""The decomposition of a grid among MPI ranks, and all data exchange between them.

A block is one rank's part of the grid. In one process it is the whole grid. Start with
`decomposition`.

| Module | Job |
|---|---|
| `decomposition` | Which rank holds which block, and sums and maxima over the ranks |
| `exchange` | Reusable, differentiable patterns of messages |
| `blocks` | Transposes, gathers, shifts and random values of distributed arrays |
| `halo`, `padding` | A block's margin from its neighbours, and ghost cells past the grid's ends |
| `overlap`, `petsc` | Distributed vectors of a sparse scheme, and their linear solves |
| `groups`, `mpi` | The ranks that share a run: the interface, and its MPI implementation |
| `launch`, `joining` | What mpiexec or Slurm has started, and whether that is one job |
| `progress` | Progress bars that only the first rank shows |
"""
