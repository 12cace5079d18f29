import gc

import pytest
import torch
from hypothesis import HealthCheck, Phase, settings

from helpers import small_case
from hybridflow.analysis.figures import plots

torch.set_num_threads(1)
plots.FRAMES = 12
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.explicit, Phase.generate],  # Shrinking a failure of a whole solve takes minutes.
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # Each full collection would walk through all that torch and sympy import.


@pytest.fixture(scope="session")
def trained():
    """A model of the small mound. Tests must not change it."""
    case = small_case("gaussian_mound")
    model = case.model()
    model.fit(case.window, case.steps, iterations=60, progress=False)
    return model
