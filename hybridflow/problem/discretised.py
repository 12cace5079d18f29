"""Keeps a problem's discretisation for each MPI decomposition, and switches to other ones."""

import copy
import dataclasses
from abc import abstractmethod
from typing import NamedTuple, Self

import torch

from hybridflow.errors import UnsupportedError, warn
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.base import BaseProblem
from hybridflow.problem.choice import FOR_SHOCKS, SMOOTH, discretise, needs_of, row_named
from hybridflow.problem.discretisation import Discretisation, Statement
from hybridflow.problem.equations.pde import decades
from hybridflow.problem.grid import Axis
from hybridflow.problem.poles import PoleCheck

_FLOAT32_DECADES = 30  # float32 reaches 1e38, and values may move some decades during a run.


class _Prepared(NamedTuple):
    """A problem's discretisation on one decomposition of the grid, and why it was chosen."""

    space: Discretisation
    reason: str
    exceeds_float32: bool


class DiscretisedProblem(BaseProblem):
    """The part of `Problem` that chooses a discretisation, keeps it, and can switch to another."""

    axes: tuple[Axis, ...]
    discretisation: str  # This and the next two are the user's choices, or "auto".
    scheme: str
    upwinding: str
    _by_decomp: dict[Decomposition, _Prepared]  # shared with its views `on` other decompositions
    _is_for_backend = False  # whether a backend has set the discretisation, and not the user

    @abstractmethod
    def _prepare(self) -> None:
        """Read the initial state on this rank's part of the grid, and discretise the problem."""

    def _settle(self, statement: Statement) -> None:
        """Choose and build the discretisation of `statement`, and cache it by decomposition."""
        sizes = self.decomp.largest(statement.initial[0].flatten(1).abs(), 1).tolist()
        spread = decades(statement.pde, sizes, [axis.length / axis.points for axis in self.axes])
        self.timeline.require(statement.start, statement.start)
        self._by_decomp[self.decomp] = _Prepared(*discretise(statement), spread > _FLOAT32_DECADES)

    def _unsettled(self) -> Self:
        """A shallow copy of the problem that has no discretisation yet."""
        problem = copy.copy(self)
        problem._by_decomp = {}
        return problem

    @property
    def _known(self) -> _Prepared:
        """A cached discretisation on any MPI decomposition, which is built if there is none yet.

        It serves for what does not depend on the decomposition, such as the scheme's name.
        """
        if not self._by_decomp:
            self._prepare()
        return next(iter(self._by_decomp.values()))

    @property
    def space(self) -> Discretisation:
        if self.decomp not in self._by_decomp:
            self._prepare()
        return self._by_decomp[self.decomp].space

    @property
    def chooses_steps(self) -> bool:
        """Whether the problem's solver sets its own substeps by the speed of the waves."""
        return self._known.space.chooses_steps

    @property
    def is_implicit(self) -> bool:
        """Whether the problem is discretised by finite volumes with implicit time stepping."""
        return self._known.space.scheme == "implicit"

    @property
    def reason(self) -> str:
        """Why the problem's discretisation was chosen, as a clause that can follow "because"."""
        return self._known.reason

    @property
    def exceeds_float32(self) -> bool:
        return self._known.exceeds_float32

    @property
    def precision(self) -> torch.dtype:
        return torch.float64 if self.exceeds_float32 else self._known.space.precision

    @property
    def pole_check(self) -> PoleCheck | None:
        has_own = self.is_implicit or self.chooses_steps  # These schemes keep to their branch.
        return None if has_own else PoleCheck(self.space) or None

    def flaw(self) -> str | None:
        """Why the discretisation gives this problem a wrong answer, or None if it does not."""
        return row_named(self.space.name).flaw(self.space.statement)

    def _restated(self, name: str, scheme: str = "auto") -> Statement:
        return dataclasses.replace(self.space.statement, discretisation=name, scheme=scheme)

    def discretised(self, name: str, scheme: str = "auto") -> Self:
        """A copy of the problem with the discretisation `name` and, if that has several, `scheme`.

        A problem that has them already is returned itself.
        """
        space = self._known.space
        if name == space.name and (space.scheme == "auto" or scheme in ("auto", space.scheme)):
            return self
        problem = self._unsettled()
        problem.discretisation, problem.scheme = name, scheme
        problem._settle(self._restated(name, scheme))
        return problem

    def for_spectral_solvers(self) -> Self:
        """The problem in the spectral ("series") discretisation, where it can be switched to that.

        It is switched if the user left the choice open and a series can solve it. A problem that
        the series would get wrong is refused. Any other is returned unchanged.
        """
        if self.discretisation != "auto" or any(axis.spacing != "uniform" for axis in self.axes):
            return self
        if not self._by_decomp:
            problem = self._unsettled()
            problem.discretisation, problem._is_for_backend = SMOOTH, True
            return problem
        if self._known.space.name != FOR_SHOCKS or self.is_implicit:
            return self
        if needs_of(statement := self._restated(SMOOTH)) or row_named(SMOOTH).obstacle(statement):
            return self
        problem = self.discretised(SMOOTH)
        problem.space.blueprints()  # It refuses what a series cannot do.
        problem._is_for_backend = True
        problem._report_flaw()
        return problem

    def _report_flaw(self) -> None:
        """Refuse a discretisation that gives a wrong answer, or warn if the user asked for it."""
        if (flaw := self.flaw()) and self._is_for_backend:
            raise UnsupportedError(
                f"A series rings where {flaw}. Use the finite-difference backend of order 2, or "
                'insist with discretisation = "series".'
            )
        if flaw:
            warn(f"A series is wrong where {flaw}. Leave the discretisation to us.")

    def for_shocks(self) -> Self | None:
        """The problem rediscretised by finite volumes (the flux form), which can capture shocks.

        Returns None if the user chose the discretisation or the upwinding.
        """
        is_free = self.discretisation == "auto" and self.upwinding == "auto"
        return self.discretised(FOR_SHOCKS) if is_free else None

    def for_stiffness(self) -> Self | None:
        """The problem rediscretised by the implicit finite-volume scheme, which suits stiffness.

        Returns None if the user's choice of discretisation or scheme rules that out.
        """
        is_free = self.scheme == "auto" and self.discretisation in ("auto", FOR_SHOCKS)
        return self.discretised(FOR_SHOCKS, "implicit") if is_free else None
