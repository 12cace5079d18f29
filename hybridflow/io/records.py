"""What is known of a model besides its weights. Users and files get these as plain dicts."""

from typing import Any, NotRequired, TypedDict

# What a model was trained for.
Identity = TypedDict(
    "Identity",
    {
        "problem": dict[str, Any],  # its own description
        "tau": float,
        "prior": dict[str, Any],  # its own settings
        "own projections": int,
        "own transfer": bool,
    },
)


class Probe(TypedDict):
    points: tuple[int, ...]
    defect: bool
    linear: bool
    score: float | None


class Mark(TypedDict):
    iteration: int
    score: float | None


class Twin(TypedDict):
    """In a plan of version 2, a second plain solver. `factor` times the gap to it is the error."""

    prior: dict[str, Any]
    factor: float


class Certificate(TypedDict):
    """The estimated errors of one run."""

    field_errors: list[list[list[float]]]  # the RMSE, by write after the first, member and field
    field_sizes: list[float]  # how much each field varies
    shortfall: str  # why the tolerance is not met, or ""
    warnings: list[str]  # that, and what else its user must be told


class Plan(TypedDict):
    until: float
    tolerance: float | str | dict[str, float | str]
    runs: int
    stride: int  # the steps from one write to the next
    times: list[float]
    errors: list[float]  # the estimated RMSE at those times
    shortfall: str  # why the tolerance cannot be met, or ""
    seconds: float  # of a run's steps
    planning_seconds: float
    lines: list[str]
    twin: NotRequired[Twin | None]
    # From version 3:
    steps: NotRequired[int]  # of the solver, in a whole run
    field_errors: NotRequired[dict[str, list[float]]]  # the estimated RMSE of each field
    certificate: NotRequired[Certificate]
    free: NotRequired[bool]  # whether the backend was left to the plan
    time_limit: NotRequired[float]
    memory_limit: NotRequired[float | None]
    uneven: NotRequired[bool]  # whether the `times` were given, or spaced by logarithm
    stop: NotRequired[str]  # With one, `until` is about when it is met,
    latest: NotRequired[float | None]  # and this is the end time that was given.
    is_rehearsed: NotRequired[bool]  # False if it has ranges, and has not seen its own values
    is_met: NotRequired[bool]  # whether the stop comes by then


class Report(TypedDict, total=False):
    """Of a training or a plan, and empty before. A score is the mean residual along a rollout."""

    selected: str
    design: dict[str, Any] | None
    score: float
    prior_score: float
    numerical_score: float | None
    prior_residual: float  # the largest
    field_scales: list[float]  # for each channel. Residuals are in the units of the largest.
    halvings: int
    growth: float  # of the prior's own run, from the window to the horizon
    warnings: list[str]
    probes: list[Probe]
    checkpoints: list[Mark]
    iterations: int
    seconds: float
    judging_seconds: float
    marks_passed: int
    setbacks: int
    settings: dict[str, Any]
    plan: Plan
    ranges: dict[str, tuple[float, float]]  # of the parameters that it was made for
