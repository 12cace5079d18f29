"""The training settings, shared by `Hybrid.fit`, a case file's [training] table and the CLI."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hybridflow.errors import InputError, choice, count, positive, suggest

BACKENDS = ("spectral", "finite-difference", "dedalus")
# Dedalus's schemes with a memory. They serve as rivals only, and start in so many steps.
MULTISTEP, START_UP = ("SBDF2", "SBDF3", "SBDF4"), 4
BASELINES = (
    "pinn",
    "pinnsformer",
    "ropinn",
    "gpinn",
    "causal-pinn",
    "hp-vpinn",
    "sa-pinn",
    "pino",
    "ar-denseed",
    "phycrnet",
)
BASELINE_BUDGET = 150.0
RECIPES = ("default", "paper")
DEFAULT_ITERATIONS = 2400
DEFAULT_BUDGET = 240.0
WRITES, TIME_LIMIT = 10, 300.0  # of a plan, and the seconds that its search may take
LEAST_GAIN = 1.5  # over the prior, below which the user is warned


@dataclass(frozen=True)
class Settings:
    """docs/interface.md describes each of these."""

    recipe: str = "default"
    defect: bool = True
    iterations: int | None = None
    budget: float | None = None
    seed: int = 0
    width: int | None = None
    blocks: int | None = None
    dilation: int | None = None
    unroll: int | None = None
    regularisers: bool | None = None

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {"recipe": choice("recipe", self.recipe, RECIPES)}
        least = {"iterations": 0, "seed": 0, "width": 1, "blocks": 0, "dilation": 1, "unroll": 1}
        for name, bound in least.items():
            if getattr(self, name) is not None:
                checked[name] = count(name, getattr(self, name), bound)
        if self.budget is not None:
            checked["budget"] = positive("budget", self.budget)
        for name, value in {
            "defect": self.defect,
            "regularisers": self.regularisers or False,
        }.items():
            if not isinstance(value, bool):
                raise InputError(f"{name} must be true or false, not {value!r}.")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Settings":
        known = [field.name for field in dataclasses.fields(cls)]
        for name in values:
            if name not in known:
                raise InputError(f"Unknown training setting '{name}'. {suggest(name, known)}")
        return cls(**values)

    def limits(self) -> tuple[float, float]:
        """The most iterations and seconds. Whichever comes first ends the training."""
        if self.iterations is None and self.budget is None:
            return DEFAULT_ITERATIONS, DEFAULT_BUDGET
        return math.inf if self.iterations is None else self.iterations, self.budget or math.inf

    def progress(self, iterations: int, seconds: float) -> float:
        limit, budget = self.limits()
        return min(1.0, max(iterations / limit, seconds / budget)) if limit else 1.0
