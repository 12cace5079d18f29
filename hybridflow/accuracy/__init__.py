"""Solutions to a tolerance, with error estimates that need no known solution (docs/planning.md).

A *trial* is a run of one candidate solver. Trials climb a ladder of grids until one, the *answer*,
is within the tolerance. The *target grid* is the problem's own, and a *write* is an output time.

Errors are arrays `(write, member, quantity)`, where a *member* is one run of a batch. The first
quantities are the fields, each with its RMSE. Any others are the outputs and the time of a stop,
whose errors have been divided by what they are allowed.

No choice depends on the clock, but for the end of a search at its time limit. From the bottom up:

    tolerance      What the user asks of the error.
    limits         The time and the memory that a search may take, and a model of both.
    goal           All that is asked of one search, and the times of its writes.
    stiffness      Stiffness detection, by trying the implicit scheme from an explicit run's state.
    monitor        The callback that counts a trial's steps, and ends one that has gone wrong.
    trials         Candidate solvers, and runs of them.
    outputs        The errors that outputs and the time of a stop may have, and those they have.
    differences    The differences between runs, and the errors that follow from them.
    grids          The ladder of grids, and the coarsest that holds the data.
    unresolved     The error from scales that a spectral grid lacks.
    horizon        The end time of a run with a stop.
    answer         The last trial with its errors, and the cause if it misses the tolerance.
    climb          The refinement of one solver's grid and steps, up to an answer.
    solver_choice  The change to another solver at a shock, at round-off or at stiffness.
    recheck        Error estimates for states, times and parameters that a plan has not seen.
    runs           `PlanCertifier`, by which a rollout of a planned model gets its errors.
    planning/      `solve` and `plan`.
"""
