"""What a discretisation of equations in text gives, beyond being a `Space`."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow.errors import UnsupportedError
from hybridflow.method.space import Rewrite, Space
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.equations.algebra import TIME, Expr, Jet, Order, jets, plus
from hybridflow.problem.equations.counting import settle_conditions
from hybridflow.problem.equations.evaluation import evaluate, hoist, on_mesh, places
from hybridflow.problem.equations.freezing import Levels, frozen, profiles
from hybridflow.problem.equations.pde import Linear, Pde, Term
from hybridflow.problem.equations.timeline import DataTimeline
from hybridflow.problem.equations.walls import is_open
from hybridflow.problem.equations.waves import is_inviscid
from hybridflow.problem.grid import Axis, resized, walls_of
from hybridflow.problem.growth import growing_points
from hybridflow.problem.solids import Solids
from hybridflow.support.channels import Fields, Operator
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.control import Advance

TWO_WALLED_AXES = (
    "With walls on two axes, a mixed time derivative, or any constraint but 'div(u) = 0', takes "
    "only uniform axes and walls that are mirrors. No-slip walls there need a flow on uniform axes."
)


@dataclass(frozen=True)
class Blueprint:
    """The problem that an outside spectral solver must build, to step states of one grid.

    A periodic axis starts at its first grid point. `embed` takes our state to that solver's grid
    values, with any walled axis last, and `extract` takes them back.
    """

    pde: Pde
    axes: tuple[Axis, ...]
    embed: Operator
    extract: Operator
    profiles: tuple[Term, ...] = ()  # linear, with a coefficient that varies between the walls


@dataclass(frozen=True)
class Statement:
    """A problem as a discretisation takes it."""

    pde: Pde
    domain: Mapping[str, Axis]
    fields: Fields
    decomp: Decomposition
    timeline: DataTimeline
    initial: Tensor
    start: float  # its time
    positive: Sequence[bool]  # for each channel
    solids: Solids
    upwinding: str = "auto"
    scheme: str = "auto"

    def with_settled_conditions(self, uncounted: Container[tuple[int, int]] = ()) -> Pde:
        lines = [axis.coordinates() for axis in self.domain.values()]
        sketch, grid = blocks.sketch(self.decomp, self.initial, lines)
        names, bounds = list(self.domain), walls_of(self.domain)
        conditions = settle_conditions(
            self.pde, names, bounds, sketch[0].numpy(), grid, self.start, uncounted
        )
        return dataclasses.replace(self.pde, conditions=conditions)

    def with_open_ends(self) -> Pde:
        """The same, but every field of a wave keeps its slope of zero there, or it is reflected."""
        pde = self.pde
        walls = {c[:2] for c in pde.conditions} if is_inviscid(pde) and pde.size > 1 else set()
        return self.with_settled_conditions({wall for wall in walls if is_open(pde, *wall)})


class Surface(NamedTuple):
    """For each piece of a solid's surface: the values of some symbols, and its area."""

    values: dict[Expr, Array]
    areas: Array


class Tuning(NamedTuple):
    """How a spectral solver departs from the equations as they were written, to save time."""

    split: tuple[Linear, ...] = ()  # added to both sides
    dealias: bool = True


UNTUNED = Tuning()


class Discretisation(Space):
    """Each solver raises `UnsupportedError` where it would be wrong, and names one that is not."""

    name: str
    scheme = "auto"  # in time and space, where it has more than one
    backend: str  # the one that suits it best
    precision = torch.float32  # the default
    chooses_steps = False  # whether its solver's substeps follow its waves
    takes_batches = False  # whether each member of a batch may have its own values of the inputs
    follows_inputs = True  # If not, it runs at their reference, and has their gradients there.
    pde: Pde
    timeline: DataTimeline

    def __init__(self, statement: Statement) -> None:
        self.statement, self.axes = statement, tuple(statement.domain.values())
        self.state_fields, self.decomp = statement.fields, statement.decomp
        self.timeline, self.points = statement.timeline, tuple(axis.points for axis in self.axes)

    @abstractmethod
    def jet_values(self, state: Tensor, wanted: Sequence[Jet], t: float = 0.0) -> list[Tensor]:
        """Each as `(batch, *points)`. They may be of any channel, a pressure too."""

    @abstractmethod
    def conserved_quantities(self) -> list[str]: ...

    @abstractmethod
    def refusal(self, backend: str) -> UnsupportedError:
        """Why it has no solver for a backend."""

    def spectral_solver(self, points: Points, tuning: Tuning = UNTUNED) -> Advance:
        raise self.refusal("spectral")

    def difference_solver(self, points: Points, order: int) -> Advance:
        raise self.refusal("fourth-order " * (order == 4) + "finite-difference")

    def blueprints(self) -> Callable[[Points], Blueprint]:
        raise self.refusal("dedalus")

    def coordinates(self) -> dict[str, Array]:
        domain = resized(self.statement.domain, self.points)
        return {name: axis.coordinates() for name, axis in domain.items()}

    def own_lines(self) -> list[Array]:
        """The coordinates of this rank's block."""
        return self.decomp.own_lines(list(self.coordinates().values()))

    def right_side(self, accuracy: int | None) -> Callable[[Tensor, float], Tensor]:
        """G of Eq. 1. A series takes it from stencils of `accuracy`, if that is given."""
        return self.tendency

    def weights(self, axis: int, integrand: Expr) -> Array:
        """For the mean of a pointwise expression along an axis."""
        return self.axes[axis].weights()

    def fluid_volumes(self) -> Array | None:
        """If there are solids, the share of each cell that they leave."""
        return None

    def surface(self, solid: int, state: Tensor, wanted: dict[Expr, Jet], t: float) -> Surface:
        """With the coordinates and the normal, and each of some jets as `(batch, interval)`."""
        raise NotImplementedError

    def breaches(self, state: Tensor, t: float) -> list[str]:
        """A sentence for each wall condition or constraint that an initial state breaks."""
        return []

    def data_at(self, t: float) -> list[Tensor]:
        moving = (expr for expr in self.timeline.data if len(expr.free_symbols) > 1)
        return [torch.from_numpy(np.nan_to_num(on_mesh(e, self.own_lines(), t))) for e in moving]

    def _geometry(self, fields: Iterable[Array]) -> Tensor:
        """Those that vary with position, at order one."""
        decomp = self.decomp
        scaled = [x / decomp.largest(abs(x)) for x in fields if decomp.extent(x) > 0]
        return torch.from_numpy(np.reshape(scaled, (1, len(scaled), *decomp.shape(self.points))))

    def _coefficients(self, terms: Iterable[Term], rewrite: Rewrite | None) -> list[Array]:
        exprs = hoist(rewrite(term.expr) if rewrite else term.expr for term in terms)[1].values()
        return [on_mesh(profile, self.own_lines()) for expr in exprs for profile in profiles(expr)]

    def slopes(
        self, terms: Sequence[Term], state: Tensor, t: float
    ) -> Iterator[tuple[int, int, Order, Array]]:
        """The Jacobian of each term: its row, a column, a derivative and that one's factor."""
        wanted = {symbol: jet for term in terms for symbol, jet in jets(term.expr).items()}
        found = self.jet_values(state, list(wanted.values()), t)
        values = {symbol: value.numpy() for symbol, value in zip(wanted, found)}
        values |= places(self.own_lines()) | {TIME: np.float64(t)}
        for row, order, expr in terms:
            for symbol, jet in jets(expr).items():
                yield row, jet.channel, plus(order, jet.order), evaluate(expr.diff(symbol), values)

    def growing_waves(self, states: Tensor, times: Sequence[float], span: float) -> Points:
        pde, space = self.statement.pde, self.coarsened(self.decomp.points(states))
        frozen = []
        for state, t in zip(states.double().cpu().split(1), times):
            slopes = space.slopes(pde.terms, state, t)
            frozen.append([(*key, x + np.zeros(state[:, 0].shape)) for *key, x in slopes])
        found = [growing_points(pde, self.axes, slopes, span) for slopes in frozen]
        return tuple(map(int, self.decomp.largest(found, 0)))

    def diffusion_bounds(self, terms: Iterable[Term], levels: Levels) -> list[Linear]:
        """For each variable diffusion in some terms, a linear one as strong as it is at the start.

        A quadrature of F amplifies whatever F damps within a step, unless L has such a bound.
        """
        terms = [term._replace(expr=frozen(levels)(term.expr)) for term in terms]
        initial, found = self.resample(self.statement.initial, self.points), []
        for row, column, order, slope in self.slopes(terms, initial, self.statement.start):
            if row == column and any(order) and not any(n % 2 for n in order):
                sign = (-1) ** (sum(order) // 2)
                if 0 < (damping := float(self.decomp.largest(-sign * slope))) < math.inf:
                    found.append(Linear(row, row, order, sign * damping))
        return found


def stiff_parts(terms: Iterable[Term]) -> list[Term]:
    """The summands that hold a derivative of second order or more."""
    return [
        term._replace(expr=part)
        for term in terms
        for part in sympy.Add.make_args(term.expr)
        if any(sum(term.order) + sum(jet.order) > 1 for jet in jets(part).values())
    ]
