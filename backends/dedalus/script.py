"""A user's function that builds a Dedalus problem, lifted at each resolution that is asked for."""

import functools
from collections.abc import Callable

from torch import Tensor

from hybridflow.backends.dedalus import describing
from hybridflow.backends.dedalus.service import Service
from hybridflow.backends.lifted.script import CoefficientField, Equations, LiftedTasks
from hybridflow.backends.lifted.states import StateTransform
from hybridflow.errors import InputError, warn
from hybridflow.io.formats import StoredField, open_hdf5
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import SERIAL, Decomposition
from hybridflow.parallel.launch import is_on_its_own
from hybridflow.parallel.mpi import MpiGroup
from hybridflow.problem.grid import check_memory, label
from hybridflow.support.types import Array, Points


def _boxes(decomp: Decomposition, points: Points) -> Array:
    return blocks.boxes(decomp, points, decomp.cuts)


class LiveScript:
    """The `Script` of the problem that a `service` builds, with a target grid of `points`.

    The ranks that hold a state lift it, each its own modes. At first those are the `holders`.
    """

    def __init__(self, service: Service, points: Points, holders: MpiGroup) -> None:
        check_memory(points, 1, holders.decomp.size)
        self._lifting, self._holders, self._target, self.grids = (
            service.lifting,
            holders,
            points,
            {points},
        )
        self.transform = functools.cache(self._transform)
        self.equations: Callable[[Points, Decomposition], Equations] = functools.cache(
            lambda grid, decomp: self._lifting(grid, decomp).equations(in_torch=True)
        )
        self.coefficient = functools.cache(self._coefficient)
        self.tasks: Callable[[Decomposition], LiftedTasks] = functools.cache(
            lambda decomp: self._lifting(points, decomp).tasks(_boxes(decomp, points))
        )
        self.description, lines = holders.run(
            lambda: (
                describing.described(lifting := self._lifting(points, holders.decomp), points),
                lifting.grid.coordinates(points),
            )
        )
        self._coordinates = {points: lines}

    def compare_with_grid(self, points: Points) -> None:
        """Warns if the user's function gives another PDE on `points`, in modes both grids hold."""

        def first_difference() -> str:
            coarse, fine = (self._lifting(x, self._holders.decomp) for x in (points, self._target))
            return next(describing.differences(coarse, fine, points), "")

        if (difference := self._holders.run(first_difference)) and self._holders.leads:
            warn(
                f"Your function gives another PDE on the prior's grid ({label(points)}) than on "
                f"the target: {difference}. The hybrid follows the PDE on its working grid. Tie "
                "coefficients and noise to the target grid, not to `points`."
            )

    def coordinates(self, points: Points) -> dict[str, Array]:
        if points not in self._coordinates:
            decomp = self._holders.decomp if self._holders.holds else SERIAL
            self._coordinates[points] = self._lifting(self._target, decomp).grid.coordinates(points)
        return self._coordinates[points]

    def _transform(self, grid: Points, decomp: Decomposition, points: Points) -> StateTransform:
        lifting = self._lifting(grid, decomp)
        return lifting.transform(lifting.built.state, points, _boxes(decomp, points))

    def _coefficient(self, grid: Points, name: str) -> CoefficientField:
        lifting = self._lifting(grid, SERIAL)
        return lifting.coefficient(describing.named_coefficients(lifting.built)[name])

    def initial(self, decomp: Decomposition) -> Tensor:
        holders = self._holders
        if not decomp.distributed and (group := holders.job.shared_run):  # for a user's sampler
            return blocks.whole(group.decomp, self.initial(group.decomp))
        if decomp.distributed or holders.size == 1 or holders.job.running or is_on_its_own():
            return self._lifting(self._target, decomp).initial(_boxes(decomp, self._target))
        return holders.run(lambda: blocks.whole(holders.decomp, self.initial(holders.decomp)))

    def from_coefficients(self, decomp: Decomposition, name: str, snapshot: StoredField) -> Tensor:
        lifting = self._lifting(self._target, decomp)
        field = lifting.built.state[list(self.description.fields).index(name)].copy()
        layout = field.dist.coeff_layout
        if snapshot.points != tuple(layout.global_shape(field.domain, 1)):
            raise InputError(
                f"{name} in {snapshot.path} holds the coefficients of another grid. Save it "
                "with layout='g', which can be resampled."
            )
        with open_hdf5(snapshot.path) as file:
            field["c"] = file[snapshot.task][snapshot.write, ..., *layout.slices(field.domain, 1)]
        return lifting.state_of([field], _boxes(decomp, self._target))
