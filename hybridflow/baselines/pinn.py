"""PINN (Raissi, Perdikaris and Karniadakis, 2019): the residual, with soft conditions."""

from collections.abc import Sequence
from typing import Any, ClassVar

from hybridflow.baselines.coordinate import CoordinateMethod, perceptron
from hybridflow.baselines.task import BaselineTask


class Pinn(CoordinateMethod):
    title, rate = "PINN", 3e-3
    candidates: ClassVar[Sequence[dict[str, Any]]] = (
        {"width": 20, "depth": 8, "adam_share": 0.0},  # as published
        {"width": 32, "depth": 4, "adam_share": 0.3},
        {"width": 64, "depth": 3, "harmonics": 8, "adam_share": 0.6},
    )

    def __init__(
        self,
        task: BaselineTask,
        width: int,
        depth: int,
        harmonics: int = 1,
        adam_share: float = 0.5,
    ) -> None:
        super().__init__(task, harmonics)
        self.network = perceptron(self.inputs, width, depth, self.outputs)
        self.adam_share = adam_share
