"""The base class of spatial discretisations, and the `Statement` from which one is built."""

import dataclasses
import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import UnsupportedError
from hybridflow.method.space import Rewrite, Space
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.padding import Edge, Padding
from hybridflow.problem.cell_means import Cells
from hybridflow.problem.equations.algebra import TIME, Expr, Jet, Order, jets, plus
from hybridflow.problem.equations.counting import settle_conditions
from hybridflow.problem.equations.evaluation import evaluate, hoist, on_mesh, places
from hybridflow.problem.equations.features import balanced_parts
from hybridflow.problem.equations.freezing import Levels, frozen, profiles
from hybridflow.problem.equations.open_layers import Layers
from hybridflow.problem.equations.pde import Linear, Pde, Term, summands
from hybridflow.problem.equations.timeline import DataTimeline
from hybridflow.problem.equations.walls import is_open
from hybridflow.problem.equations.waves import is_inviscid
from hybridflow.problem.grid import Axis, holds_jump, walls_of
from hybridflow.problem.growth import growing_points
from hybridflow.problem.solids import Solids
from hybridflow.support.channels import Fields, Operator
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.control import Advance, Solver
from hybridflow.timestepping.integrators import etdrk4

TWO_WALLED_AXES = (
    "With walls on two axes, a mixed time derivative, or any constraint but 'div(u) = 0', takes "
    "only uniform axes and walls that are mirrors. No-slip walls there need a flow on uniform axes."
)


@dataclass(frozen=True)
class Blueprint:
    """The equations and axes from which an external spectral solver (Dedalus) builds its problem.

    A periodic axis starts at its first grid point. `embed` converts our state to that solver's grid
    values, with any walled axis last, and `extract` converts them back.
    """

    pde: Pde
    axes: tuple[Axis, ...]
    embed: Operator
    extract: Operator
    profiles: tuple[Term, ...] = ()  # linear, with a coefficient that varies between the walls


@dataclass(frozen=True)
class Statement:
    """All that a discretisation is built from: the parsed PDE, its domain and its initial state.

    It also has the user's choices of `discretisation`, `scheme` and `upwinding`, or "auto".
    """

    pde: Pde
    domain: Mapping[str, Axis]
    fields: Fields
    decomp: Decomposition
    timeline: DataTimeline
    initial: Tensor  # `(1, channel, *block)`, on this rank's block of the target grid
    start: float  # the time of `initial`
    positive: Sequence[bool]  # for each channel, whether it must not fall below zero
    solids: Solids
    upwinding: str = "auto"
    scheme: str = "auto"
    discretisation: str = "auto"
    layers: Layers | None = None  # if the domain includes absorbing layers past its open ends

    @property
    def has_chebyshev_axis(self) -> bool:
        """Whether any axis of the domain has Chebyshev points."""
        return any(axis.spacing == "chebyshev" for axis in self.domain.values())

    @property
    def is_constrained(self) -> bool:
        """Whether the equations hold a constraint, as div(u) = 0, or a mixed time derivative."""
        return bool(self.pde.multipliers or self.pde.mass)

    @functools.cached_property
    def balanced(self) -> frozenset[Expr]:
        """The parts of the coefficients that a state at rest may have to match point by point."""
        return balanced_parts(self.pde)

    def starts_rough(self) -> bool:
        """Whether any component of the initial state has a discontinuity on the grid."""
        return self._starts_rough

    @functools.cached_property
    def _starts_rough(self) -> bool:
        axes = list(self.domain.values())
        return any(holds_jump(self.decomp, x, axes) for x in self.initial[0].numpy())

    def with_settled_conditions(self, uncounted: Container[tuple[int, int]] = ()) -> Pde:
        """The equations, with each wall condition assigned to the field that it determines.

        Raises `InputError` if a wall has too few or too many conditions for the initial state.
        The walls `(axis, side)` in `uncounted` are exempt from that.
        """
        lines = [axis.coordinates() for axis in self.domain.values()]
        sketch, grid = blocks.sketch(self.decomp, self.initial, lines)
        names, bounds = list(self.domain), walls_of(self.domain)
        conditions = settle_conditions(
            self.pde, names, bounds, sketch[0].numpy(), grid, self.start, uncounted
        )
        return dataclasses.replace(self.pde, conditions=conditions)

    def with_open_ends(self) -> Pde:
        """The PDE with each wall condition assigned to a field, and all kept at open ends.

        At an open (outflow) end of an inviscid system, every field has a zero normal derivative.
        That is more conditions than the characteristics need, but dropping one would reflect waves.
        In any absorbing layers, the nested equations are stretched.
        """
        pde = self.pde
        walls = {c[:2] for c in pde.conditions} if is_inviscid(pde) and pde.size > 1 else set()
        pde = self.with_settled_conditions({wall for wall in walls if is_open(pde, *wall)})
        return dataclasses.replace(pde, nested=self.layers.rows) if self.layers else pde


class Surface(NamedTuple):
    """A quadrature over a solid's surface, which is cut into patches.

    `values` maps SymPy symbols to their values on the patches, and `areas` are the weights.
    """

    values: dict[Expr, Array]
    areas: Array


class Tuning(NamedTuple):
    """Changes that speed up a spectral solver: a new linear/explicit split, and less dealiasing."""

    split: tuple[Linear, ...] = ()  # added to both sides
    dealias: float = 1.0  # the share of the zero-padding that would remove all aliasing


UNTUNED = Tuning()


class Discretisation(Space):
    """The base class of the spatial discretisations of a PDE that is written as text.

    A subclass sets `name`, and defines `system`, `resample` and `jet_values`. The solver of its
    `backend` then steps that system by ETDRK4, and other backends refuse it. A row in the table of
    `hybridflow.problem.choice` lets a `Problem` choose it.
    """

    name: str  # as in its row of the table
    scheme = "auto"  # in time and space, where it has more than one
    backend = "finite-difference"  # the name of the prior that suits it best
    precision = torch.float32  # of a run, unless the user chooses
    chooses_steps = False  # whether its solver's substeps follow its waves
    takes_batches = False  # whether each member of a batch may have its own parameter values
    has_wall_values = False  # whether it defines `wall_values`, which a spectral basis need not
    # If false, it runs with symbolic parameters at their reference values, and has gradients there.
    follows_inputs = True
    timeline: DataTimeline

    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self.pde = statement.pde  # A subclass may replace it by the form that it solves.
        self.state_fields = statement.fields
        self.decomp = statement.decomp
        self.timeline = statement.timeline
        self.axes = tuple(statement.domain.values())
        self.points = tuple(axis.points for axis in self.axes)
        edges = [Edge("periodic" if axis.periodic else "open") for axis in self.axes]
        self.padding = Padding(edges, self.decomp)

    @abstractmethod
    def jet_values(self, state: Tensor, wanted: Sequence[Jet], t: float = 0.0) -> list[Tensor]:
        """Evaluate partial derivatives of the fields in `state`, each as `(batch, *points)`.

        Each `Jet` in `wanted` names a scalar component and an order of derivative along each axis.
        It may also name a field that is no part of the state, such as a pressure.
        """

    def wall_values(
        self, state: Tensor, wanted: Sequence[Jet], axis: int, side: int, t: float
    ) -> dict[Jet, Tensor]:
        """Those `wanted` derivatives on a wall that extrapolation from the grid would get wrong.

        They meet the conditions on the low (`side` 0) or high (1) wall of `axis`. Each is
        `(batch, *points)`, of which only the layer next to the wall counts.
        """
        return {}

    def conserved_quantities(self) -> list[str]:
        """The names of the field components whose spatial means the projections keep constant."""
        return []

    def refusal(self, backend: str) -> UnsupportedError:
        """The error that says why `backend` cannot solve the problem, and which one can."""
        return UnsupportedError(
            f"The {backend} backend cannot solve a problem in the discretisation {self.name}. Use "
            f"the {self.backend} backend."
        )

    def _default_solver(self, backend: str, points: Points) -> Advance:
        if backend != self.backend:
            raise self.refusal(backend)
        return Solver(etdrk4, functools.partial(self.system, points))

    def spectral_solver(self, points: Points, tuning: Tuning = UNTUNED) -> Advance:
        """The solver with which a `SpectralPrior` steps states on a grid of `points`."""
        return self._default_solver("spectral", points)

    def difference_solver(self, points: Points, order: int) -> Advance:
        """The solver with which a `FiniteDifferencePrior` of `order` steps states on `points`."""
        return self._default_solver("fourth-order " * (order == 4) + "finite-difference", points)

    def blueprints(self) -> Callable[[Points], Blueprint]:
        """A function from a grid's size to the equations and axes that Dedalus solves on that grid.

        Raises `UnsupportedError` if the Dedalus backend cannot solve this discretisation.
        """
        raise self.refusal("dedalus")

    def coordinates(self) -> dict[str, Array]:
        domain = self.statement.domain
        return {name: domain[name].coordinates(n) for name, n in zip(domain, self.points)}

    def counted(self, state: Tensor) -> Tensor:
        if not (layers := self.statement.layers):
            return state
        weights = []
        for axis, points, box in zip(self.axes, self.decomp.points(state), layers.box):
            inside = np.diff(np.linspace(*axis.bounds, points + 1).clip(*box))
            weights.append(np.sqrt(inside / inside.mean()))
        lines = np.ix_(*self.decomp.local_lines(weights))
        return state * torch.from_numpy(functools.reduce(np.multiply, lines)).to(state)

    def local_lines(self) -> list[Array]:
        """The coordinates of this MPI rank's part of the grid, as a 1-D array for each axis."""
        return self.decomp.local_lines(list(self.coordinates().values()))

    def right_side(self, accuracy: int | None) -> Callable[[Tensor, float], Tensor]:
        """The right side `G(state, t)` of `dt(state) = G`, which is Eq. 1 of the paper.

        If `accuracy` is given, a Fourier discretisation takes its derivatives by finite differences
        of that order.
        """
        return self.tendency

    def weights(self, axis: int, integrand: Expr) -> Array:
        """Quadrature weights `(points,)` for the mean of a pointwise `integrand` along an axis."""
        return self.axes[axis].weights()

    def fluid_volumes(self) -> Array | None:
        """The fluid volume fraction of each of this rank's cells, or None without solids."""
        return None

    def surface(self, solid: int, state: Tensor, wanted: dict[Expr, Jet], t: float) -> Surface:
        """The quadrature patches on the surface of the solid with the number `solid`.

        The result has the patches' areas, coordinates and normals, and the values `(batch, patch)`
        of the `wanted` derivatives of the fields in `state`.
        """
        raise NotImplementedError

    def breaches(self, state: Tensor, t: float) -> list[str]:
        """A warning for each wall condition or constraint that an initial state violates."""
        return []

    def cannot_carry(self, states: Tensor) -> bool:
        fields = states.detach().flatten(0, 1).cpu().numpy() if self.can_steepen else ()
        return any(holds_jump(self.decomp, field, self.axes) for field in fields)

    def data_at(self, t: float) -> list[Tensor]:
        moving = (expr for expr in self.timeline.data if len(expr.free_symbols) > 1)
        return [torch.from_numpy(np.nan_to_num(on_mesh(e, self.local_lines(), t))) for e in moving]

    def _geometry(self, fields: Iterable[Array]) -> Tensor:
        """Stack the non-constant arrays among `fields` as inputs `(1, n, *block)` of a network.

        Each lies on this rank's part of the grid, and is scaled to a largest magnitude of 1.
        """
        decomp = self.decomp
        scaled = [x / decomp.largest(abs(x)) for x in fields if decomp.extent(x) > 0]
        return torch.from_numpy(np.reshape(scaled, (1, len(scaled), *decomp.shape(self.points))))

    def _coefficients(self, terms: Iterable[Term], rewrite: Rewrite | None) -> list[Array]:
        """Evaluate the spatial factors of the coefficients in `terms` on this rank's grid points.

        For `x + sin(t)*exp(y)` these are `x` and `exp(y)`. Any `rewrite` is applied to a term
        first.
        """
        exprs = hoist(rewrite(term.expr) if rewrite else term.expr for term in terms)[1].values()
        cells, lines = Cells.of(self.axes, self.points), self.local_lines()
        return [cells.sampled(part, lines).at(0) for expr in exprs for part in profiles(expr)]

    def slopes(
        self, terms: Sequence[Term], state: Tensor, t: float
    ) -> Iterator[tuple[int, int, Order, Array]]:
        """Linearise the PDE's `terms` about `state`, with frozen coefficients.

        Yields `(row, column, order, factor)` for each summand `factor * D^order(X[column])` in the
        linearised equation `row`. `factor` broadcasts to a batch of this rank's grid values.
        """
        wanted = {symbol: jet for term in terms for symbol, jet in jets(term.expr).items()}
        tensors = self.jet_values(state, list(wanted.values()), t)
        values = {symbol: value.numpy() for symbol, value in zip(wanted, tensors)}
        values |= places(self.local_lines()) | {TIME: np.float64(t)}
        for row, order, expr in terms:
            for symbol, jet in jets(expr).items():
                yield row, jet.channel, plus(order, jet.order), evaluate(expr.diff(symbol), values)

    def growing_waves(self, states: Tensor, times: Sequence[float], span: float) -> Points:
        pde, space = self.statement.pde, self.coarsened(self.decomp.points(states))
        needed = []
        for state, t in zip(states.double().cpu().split(1), times):
            slopes = space.slopes(pde.terms, state, t)
            on_grid = [(*key, x + np.zeros(state[:, 0].shape)) for *key, x in slopes]
            needed.append(growing_points(pde, self.axes, on_grid, span))
        return tuple(map(int, self.decomp.largest(needed, 0)))

    def diffusion_bounds(self, terms: Iterable[Term], levels: Levels) -> list[Linear]:
        """Constant-coefficient diffusion terms that bound the variable diffusion in `terms`.

        Each has the largest diffusivity that occurs in the initial state. In `dt(X) + L X = F`, an
        explicit quadrature of F amplifies the modes that F damps within a step, unless L holds such
        a bound. `levels` has the values at which time-dependent factors are frozen.
        """
        terms = [term._replace(expr=frozen(levels)(term.expr)) for term in terms]
        initial = self.resample(self.statement.initial, self.points)
        bounds = []
        for row, column, order, slope in self.slopes(terms, initial, self.statement.start):
            if row == column and any(order) and not any(n % 2 for n in order):
                sign = (-1) ** (sum(order) // 2)
                if 0 < (damping := float(self.decomp.largest(-sign * slope))) < math.inf:
                    bounds.append(Linear(row, row, order, sign * damping))
        return bounds


def stiff_parts(terms: Iterable[Term]) -> list[Term]:
    """The summands of a PDE's `terms` that hold a spatial derivative of second order or higher."""
    return [
        term
        for term in summands(terms)
        if any(sum(term.order) + sum(jet.order) > 1 for jet in jets(term.expr).values())
    ]
