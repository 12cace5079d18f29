"""Error estimates without a known solution, and plans that meet a tolerance (docs/planning.md).

A *trial* is a timed run of one candidate solver. Trials are refined until one, the *reference run*,
is well within the tolerance. The error of any other run is estimated as its distance from the
reference run plus the reference run's own error. Errors are RMS values `(write, member, field)`,
where a *write* is an output time and a *member* is one run of a batch. An error "in tolerances" has
been divided by the tolerance. The *target grid* is the problem's own.

From the bottom up:

    tolerance      What the user asks of the error.
    limits         The time and the memory that trials may take.
    stiffness      Stiffness detection, by trying the implicit scheme beside an explicit run.
    trials         Candidate solvers, and timed runs of them.
    grids          The grids to try, and the checks that one is fine enough.
    reference_run  The reference run, the error estimates that it gives, and their warnings.
    convergence    The refinement of one solver's grid and steps, up to a reference run.
    solver_choice  The change to another solver at a shock, at round-off or at stiffness.
    recheck        Error estimates for states, times and parameters that a plan has not seen.
    runs           `PlanCertifier`, by which a rollout of a planned model gets its errors.
    planning/      `plan`: the search for the cheapest solver that meets the tolerance.
"""
