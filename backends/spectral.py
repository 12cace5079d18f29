"""A dealiased pseudo-spectral stepper in torch: ETDRK4 of Cox and Matthews."""

from collections.abc import Sequence

from torch import Tensor

from hybridflow.backends.base import SteppedPrior, require_mirrored, torch_problem
from hybridflow.box.constraints import AdmissibleModes
from hybridflow.box.dynamics import Dynamics
from hybridflow.box.modes import ModeMatrix, phi_functions
from hybridflow.problem import Problem


class _Etdrk4:
    def __init__(self, dynamics: Dynamics, size: float) -> None:
        half_growth, half_phi = phi_functions(-size / 2 * dynamics.rate, 1)
        growth, phi1, phi2, phi3 = phi_functions(-size * dynamics.rate, 3)
        self.forcing = dynamics.forcing
        self.half_growth, self.growth = ModeMatrix(half_growth), ModeMatrix(growth)
        self.half = ModeMatrix(size / 2 * half_phi)
        self.first = ModeMatrix(size * (phi1 - 3 * phi2 + 4 * phi3))
        self.middle = ModeMatrix(size * (2 * phi2 - 4 * phi3))
        self.last = ModeMatrix(size * (4 * phi3 - phi2))

    def __call__(self, modes: Tensor) -> Tensor:
        halfway = self.half_growth(modes, modes)
        f0 = self.forcing(modes)
        a = self.half(f0, halfway)
        fa = self.forcing(a)
        fb = self.forcing(self.half(fa, halfway))
        fc = self.forcing(self.half(fb + fb - f0, self.half_growth(a, a)))
        return modes + self.last(fc, self.middle(fa + fb, self.first(f0, self.growth(modes))))


class SpectralPrior(SteppedPrior):
    """Fourier modes on periodic axes, sines and cosines between walls. Batched, differentiable."""

    name = "spectral"
    accuracy = None

    def __init__(
        self,
        problem: Problem,
        points: int | Sequence[int] | None = None,
        substeps: int | None = None,
    ) -> None:
        super().__init__(torch_problem(problem, self.name), points, substeps)
        require_mirrored(problem, self.name)
        self._dynamics = Dynamics(problem.system, problem.basis(self.points))
        self._admissible = AdmissibleModes(self._dynamics)
        self._steppers: dict[float, _Etdrk4] = {}

    def _advance(self, state: Tensor, size: float, substeps: int) -> Tensor:
        if size not in self._steppers:
            self._steppers = {size: _Etdrk4(self._dynamics, size)}
        basis, stepper = self._dynamics.basis, self._steppers[size]
        start = basis.encode(state)
        modes = start - self._admissible.excess(start)
        for _ in range(substeps):
            modes = stepper(modes)
        # Only the change makes the round trip, so the FFT's round-off does not build up.
        return state + basis.backward(modes - start)
