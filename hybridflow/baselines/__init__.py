"""The paper's ten baselines, assembled from a problem's equations, and the study that runs them.

May import `evaluation`, the front doors and all below them. Only `cli` imports it.
"""

from hybridflow.baselines.study import compare
from hybridflow.settings import BASELINES as METHODS

__all__ = ["METHODS", "compare"]
