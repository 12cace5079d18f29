"""The training settings and the defaults that Python, case files and the command line share.

This module imports nothing heavy, so that `hybridflow --help` can show them.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from hybridflow.errors import InputError, choice, count, positive, suggest

BACKENDS = ("spectral", "finite-difference", "dedalus")
# Dedalus's multistep schemes, which serve only as rivals, and the steps that they need to start.
MULTISTEP, START_UP = ("SBDF2", "SBDF3", "SBDF4"), 4
# Each baseline's name, and its module and class in `hybridflow.baselines`.
BASELINES = {
    "pinn": "pinn:Pinn",
    "pinnsformer": "pinnsformer:PinnsFormer",
    "ropinn": "ropinn:RoPinn",
    "gpinn": "gpinn:GPinn",
    "causal-pinn": "causal:CausalPinn",
    "hp-vpinn": "vpinn:HpVpinn",
    "sa-pinn": "self_adaptive:SelfAdaptivePinn",
    "pino": "pino:Pino",
    "ar-denseed": "denseed:ArDenseEd",
    "phycrnet": "phycrnet:PhyCrNet",
}
BASELINE_BUDGET = 150.0  # the default seconds of training for each baseline
RECIPES, LOSSES = ("default", "paper"), ("residual", "paper")
DEFAULT_ITERATIONS, DEFAULT_BUDGET = 2400, 240.0  # the updates and seconds that end a training
WRITES = 10  # the default number of times at which a planned run is written
TIME_LIMIT = 300.0  # the default seconds that the search for a plan may take
TOLERANCE = "0.1%"  # the default of `solve`
LEAST_GAIN = 1.5  # The user is warned if a hybrid's error is not this many times below its prior's.


@dataclass(frozen=True)
class Settings:
    """How a hybrid is trained: the keywords of `Hybrid.fit`, or a case file's [training] table.

    None leaves a value to the recipe. docs/interface.md gives the defaults.

    Attributes:
        recipe: "default", or "paper" for the paper's network, with no defect.
        defect: Whether the default recipe may add the numerical defect to each step.
        iterations, budget: The most updates and the most seconds.
        seed: The seed of the initial weights and of all random draws.
        width, blocks: The network's number of channels and of blocks.
        dilation: The dilation of the paper recipe's convolutions.
        unroll: The number of steps in the paper recipe's loss, K of Eq. 14.
        regularisers: Whether the paper recipe adds the terms of Eq. 17.
        loss: That of the paper recipe: "residual" for ours, or "paper" for Eq. 15 to 17 as written.
        learning_rate: The peak of the optimiser's schedule.
    """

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
    loss: str | None = None
    learning_rate: float | None = None

    def __post_init__(self) -> None:
        checked = vars(self)  # The class is frozen, so the checked values go in through this.
        checked["recipe"] = choice("recipe", self.recipe, RECIPES)
        least = {"iterations": 0, "seed": 0, "width": 1, "blocks": 0, "dilation": 1, "unroll": 1}
        for name, bound in least.items():
            if getattr(self, name) is not None:
                checked[name] = count(name, getattr(self, name), bound)
        for name in ("budget", "learning_rate"):
            if getattr(self, name) is not None:
                checked[name] = positive(name, getattr(self, name))
        if self.loss is not None:
            checked["loss"] = choice("loss", self.loss, LOSSES)
        for name, value in (("defect", self.defect), ("regularisers", self.regularisers or False)):
            if not isinstance(value, bool):
                raise InputError(f"{name} must be true or false, not {value!r}.")

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Settings":
        """Build the settings from a mapping. An unknown name is refused, with the nearest one."""
        known = [field.name for field in fields(cls)]
        for name in values:
            if name not in known:
                raise InputError(f"Unknown training setting '{name}'. {suggest(name, known)}")
        return cls(**values)

    def limits(self) -> tuple[float, float]:
        """The most updates and the most seconds of a training. Either may be infinite."""
        if self.iterations is None and self.budget is None:
            return DEFAULT_ITERATIONS, DEFAULT_BUDGET
        return math.inf if self.iterations is None else self.iterations, self.budget or math.inf

    def progress(self, iterations: int, seconds: float) -> float:
        """The share of a training, from 0 to 1, that is done after so many updates and seconds."""
        limit, budget = self.limits()
        return min(1.0, max(iterations / limit, seconds / budget)) if limit else 1.0
