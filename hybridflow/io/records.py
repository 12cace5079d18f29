"""The plain dicts that describe a model: its report, its plan, and the entries of its file."""

from collections.abc import Sequence
from typing import Any, NotRequired, TypedDict

from torch import Tensor

# What a model was trained for, which loading it compares with the present set-up.
Identity = TypedDict(
    "Identity",
    {
        "problem": dict[str, Any],  # as `describe` gives it
        "tau": float,
        "prior": dict[str, Any],  # as `settings` gives it
        "own projections": int,  # how many the user gave
        "own transfer": bool,  # whether the user gave one
    },
)


class Probe(TypedDict):
    """The record of a correction without a network that was tried before training.

    `points` is its grid, `defect` and `linear` say which terms it has, and `score` is the mean PDE
    residual along its rollout.
    """

    points: tuple[int, ...]
    defect: bool
    linear: bool
    rule: NotRequired[list[str]]  # the fields of the defect's `DefectRule` that are set
    score: float | None


class CheckpointScore(TypedDict):
    """The mean PDE residual along a rollout of the network, at one `iteration` of its training."""

    iteration: int
    score: float | None


class Forecast(TypedDict):
    """What a hybrid's run to the horizon costs beside a plain solver's, as timed before training.

    The plain solver is the quickest that was found whose mean residual is no larger than that of
    the hybrid without its network. If none `is_as_good`, it is the finest that was tried.
    """

    seconds: float
    plain_seconds: float
    plain_points: tuple[int, ...]
    is_as_good: bool


class Twin(TypedDict):
    """The finer reference solver by which a model file of version 2 estimates its error.

    `prior` has its settings. The estimate is `factor` times the difference from its solution.
    """

    prior: dict[str, Any]
    factor: float


class EstimatedErrors(TypedDict):
    """The estimated errors of one run of a planned model, and the warnings about them."""

    field_errors: list[list[list[float]]]  # the RMSE, by write after the first, member and field
    field_sizes: list[float]  # how much each field varies
    shortfall: str  # why the tolerance is not met, or ""
    warnings: list[str]  # that, and what else its user must be told


class Plan(TypedDict):
    """The record of a solver chosen to meet an error tolerance, as in `model.report["plan"]`.

    It has the arguments of `plan`, and the estimated errors and cost. A write is an output time.
    """

    until: float  # the time of the last write
    tolerance: float | str | dict[str, float | str]
    runs: int  # how many rollouts were to come
    stride: int  # the steps from one write to the next
    times: list[float]  # of the writes, from the start
    errors: list[float]  # the estimated RMSE at those times
    shortfall: str  # why the tolerance cannot be met, or ""
    seconds: float  # of a run's steps
    planning_seconds: float
    lines: list[str]  # the summary that the model prints
    twin: NotRequired[Twin | None]
    # From version 3:
    steps: NotRequired[int]  # of the solver, in a whole run
    field_errors: NotRequired[dict[str, list[float]]]  # the estimated RMSE of each field
    certificate: NotRequired[EstimatedErrors]
    free: NotRequired[bool]  # whether the backend was left to the plan
    time_limit: NotRequired[float]
    memory_limit: NotRequired[float | None]
    uneven: NotRequired[bool]  # whether the `times` were given, or spaced by logarithm
    stop: NotRequired[str]  # With one, `until` is about when it is met,
    latest: NotRequired[float | None]  # and this is the end time that was given.
    is_rehearsed: NotRequired[bool]  # False if it has ranges, and has not run the problem's values
    is_met: NotRequired[bool]  # whether the stop comes by then
    # From version 4:
    work: NotRequired[float]  # the seconds of a run on a typical core, by a count of its steps
    fields: NotRequired[Sequence[str] | None]  # what its run wrote, if that was not everything
    samples: NotRequired[int]  # of the series in each step, unless a rollout asks for others


class Report(TypedDict, total=False):
    """The record of how a model was trained or planned, which is empty before either.

    A score is the mean PDE residual along a rollout. `prior_score` is that of the coarse solver
    alone, and `numerical_score` that with the numerical correction but no network.
    """

    selected: str  # "prior", "numerical correction", "network" or "plain solver"
    design: dict[str, Any] | None  # the selected corrector's `Design`
    score: float
    prior_score: float
    numerical_score: float | None
    prior_residual: float  # the largest along the prior's rollout
    field_scales: list[float]  # for each channel. Residuals are in the units of the largest.
    halvings: int  # how often the residual's quadrature halves a step
    growth: float  # of the prior's own run, from the window to the horizon
    warnings: list[str]
    probes: list[Probe]
    checkpoints: list[CheckpointScore]
    losses: list[float | None]  # of each update. One that was not finite is None.
    is_stopped: bool  # whether the user's callback ended the training
    network_gain: float  # the score without the network over that with it, or 1 if none is used
    works_on_target: bool  # whether the correction is computed on the target grid
    forecast: Forecast  # if `fit` showed its progress
    iterations: int
    seconds: float
    judging_seconds: float  # that the last scoring of a checkpoint took
    marks_passed: int
    setbacks: int
    settings: dict[str, Any]
    plan: Plan
    ranges: dict[str, tuple[float, float]]  # of the parameters that it was made for
    sampling: str  # of its problem, in a file. It is left out if that is "means".


class SavedModel(TypedDict):
    """The contents of a saved model's file. The optional entries came with later versions."""

    identity: Identity
    dtype: str
    initial: Tensor
    corrector: Any  # a `Snapshot`, or None
    report: Report
    coefficients: NotRequired[list[Tensor]]  # of a user's own Dedalus problem
    lifted: NotRequired[list[Any]]  # that problem itself, as `backends.lifted.storage` has it
    arrays: NotRequired[dict[str, Any]]  # the parameters that vary in space
    outputs: NotRequired[dict[str, str]]  # A model does not depend on them.
    tables: NotRequired[dict[str, dict[str, Any]]]  # the arguments of each `Table`
    masks: NotRequired[dict[str, Tensor]]  # of solids
    texts: NotRequired[dict[str, Any]]  # of the initial state and the parameters
    spacings: NotRequired[dict[str, list[float]]]  # the least and the largest along each axis
    start: NotRequired[float]  # the time of `initial`
