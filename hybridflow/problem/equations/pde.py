"""The equations in the form that every backend and the residual read: `M dt(X) + L X = F(t, X)`.

`D^order` stands for the derivative in space of that order along each axis.
"""

import functools
import math
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import sympy

from hybridflow.problem.equations import algebra
from hybridflow.problem.equations.algebra import (
    TIME,
    Expr,
    Jet,
    Order,
    coordinate,
    jets,
    plus,
    unknowns,
)
from hybridflow.problem.equations.inputs import Inputs, constant_factor, inputs_of, require_fixed

Signs = tuple[tuple[int, int], ...]  # for each axis, the parity about both walls: 1 even, -1 odd
_MAX_DEGREE = 3  # Higher powers and other functions are dealiased as cubics, to bound the cost.
_LEAST_COUNTED_DEGREE = 3  # in `decades`: cubes also cover the squares of the errors
_MOST_COUNTED_ORDER = 6  # in `decades`, which adds up all orders in a sum, and so overstates them


class Linear(NamedTuple):
    """A constant-coefficient term `coefficient * D^order(X[column])` on the left of a PDE.

    `row` numbers the equation, `column` the field component, and `order` has the number of
    derivatives along each axis.
    """

    row: int
    column: int
    order: Order
    coefficient: float


class Term(NamedTuple):
    """A general term `D^order(expr)` on the right-hand side of equation number `row` of a PDE.

    `order` has the number of derivatives along each axis. `expr` is a SymPy function of the fields,
    their partial derivatives, the position and the time.
    """

    row: int
    order: Order
    expr: Expr


class Wall(NamedTuple):
    """A boundary condition on one field component, expressed as a reflection in the wall.

    `sign` -1 is an odd reflection about `value` (Dirichlet), and 1 an even one (zero slope).
    """

    sign: int
    value: float = 0.0


class Condition(NamedTuple):
    """The boundary condition `expr = 0`, on the lower (`side` 0) or upper (1) wall of `axis`.

    `expr` is a function of the fields, their derivatives, the position and the time. `owner` is the
    field component whose degree of freedom at that wall the condition takes. For evolving fields it
    is -1 until `counting.settle_conditions` has assigned it.
    """

    axis: int
    side: int
    expr: Expr
    owner: int = -1


class SolidCondition(NamedTuple):
    """The condition `expr = 0` on the surface of a solid. `expr` may hold the unit normal."""

    solid: int
    expr: Expr


# By channel and then by axis: the mirrors at both walls, or None on a periodic axis.
Walls = tuple[tuple[tuple[Wall, Wall] | None, ...], ...]


@dataclass(frozen=True)
class Stage:
    """One solve, `linear X = terms`, for fields with no time derivative, or one integral.

    It takes the evolving fields and the results of earlier stages as known. For `lap(psi) = -w`,
    `channels` has the component number of `psi`, `linear` is the Laplacian and `terms` is `-w`.
    Each equation has the number of its component. `linear` holds the terms in these components that
    have constant coefficients. For an integral it is the identity, and the result is then
    `averaged`.
    """

    channels: tuple[int, ...]
    linear: tuple[Linear, ...]
    terms: tuple[Term, ...]
    nested: tuple[Expr, ...]  # each row's right side less its left, in the nested form
    conditions: tuple[Condition, ...] = ()  # with their owners
    averaged: tuple[int, ...] = ()  # the axes over which the mean is taken
    signs: tuple[Signs, ...] = ()  # the parity of each row; only a sine or cosine basis sets it
    place: float | None = None  # where on the one averaged axis it is taken, if it is no mean
    is_direct: bool = True  # whether one linear solve gives it, with a matrix that holds no field

    @property
    def is_clamped(self) -> bool:
        """True for a stream function of second order with both a value and a slope on one wall."""
        order = max((sum(term.order) for term in self.linear), default=0)
        walls = {condition[:2] for condition in self.conditions}
        return len(self.channels) == 1 and order == 2 and len(walls) < len(self.conditions)


@dataclass(frozen=True)
class Pde:
    """A system of PDEs, `dt(X) + mass dt(X) + linear X = terms`, with its boundary conditions.

    `mass` and `linear` are differential operators with constant coefficients, and `terms` holds all
    else. A *channel* is one real component of a field, and a *row* one scalar equation.

    Channels are numbered in three runs, and these attributes hold their names:

    1. `channels`, the state. Row `c` starts with `dt` of channel `c`.
    2. `multipliers`, which enforce linear constraints on the state, as the pressure enforces
       `div(u) = 0`. They stand only in `linear`, and the constraints are the rows past the state's.
    3. `derived` channels, which `stages` compute in turn. Only `terms` hold them, as given jets.

    The time may stand in `terms` and in `conditions`.
    """

    channels: tuple[str, ...]
    multipliers: tuple[str, ...]
    mass: tuple[Linear, ...]
    linear: tuple[Linear, ...]
    terms: tuple[Term, ...]
    conditions: tuple[Condition, ...]
    # For each channel of the state, `terms - linear X` with every derivative where it was written.
    nested: tuple[Expr, ...]
    lossy: bool  # whether `terms` lack the derivative of a jump, so that only `nested` is right
    dimension: int
    derived: tuple[str, ...] = ()
    stages: tuple[Stage, ...] = ()
    walls: Walls = ()  # the conditions as mirrors; only a sine or cosine basis sets them
    # What keeps the solution's mirror image in a wall from solving the equations too. Sine and
    # cosine series then converge at second order only.
    unmirrored: tuple[str, ...] = ()
    # With a nonlinear capacity, row `c` gives dt of `storage[c]`, a function of jets, and not of X.
    storage: tuple[Expr, ...] = ()
    uniform: frozenset[int] = frozenset()  # the channels that are one number for the whole domain
    surfaces: tuple[SolidCondition, ...] = ()
    is_steady: bool = False  # whether the time is a pseudo-time, and only a state of rest is wanted
    gauges: tuple[int, ...] = ()  # the derived channels that must vanish in such a state

    @property
    def needs_newton(self) -> str | None:
        """A clause that says why only the implicit scheme can solve this system, or else None."""
        stages = self.stages
        reasons = {
            "the problem is steady": self.is_steady,
            "a capacity is nonlinear": self.storage,
            "there is a uniform field": self.uniform,
            "an equation holds a value at a place": any(s.place is not None for s in stages),
            "a stream function has no-slip walls": any(s.is_clamped for s in stages),
            "a field with no dt has a nonlinear equation": any(not s.is_direct for s in stages),
        }
        return next((reason for reason, holds in reasons.items() if holds), None)

    @property
    def size(self) -> int:
        """The number of real scalar components (channels) of the evolving fields."""
        return len(self.channels)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of all field components, in the order of their numbers.

        The evolving ones come first, then the Lagrange multipliers, then those derived from the
        state.
        """
        return (*self.channels, *self.multipliers, *self.derived)

    @property
    def whole_mass(self) -> tuple[Linear, ...]:
        """The terms of the mass operator `M` in `M dt(X) + L X = F`: the identity plus `mass`."""
        factors = {(c, c, (0,) * self.dimension): 1.0 for c in range(self.size)}
        for row, column, order, coefficient in self.mass:
            factors[row, column, order] = factors.get((row, column, order), 0) + coefficient
        return tuple(Linear(*key, factor) for key, factor in factors.items() if factor)

    @property
    def all_terms(self) -> tuple[Term, ...]:
        """The right-hand-side terms of the evolution equations, then those of the `stages`.

        The stages are the solves for fields with no time derivative, and the integrals.
        """
        return (*self.terms, *(term for stage in self.stages for term in stage.terms))

    @property
    def all_conditions(self) -> tuple[Condition, ...]:
        """The boundary conditions of the evolving fields, then those of the fields with no `dt`."""
        return (*self.conditions, *(c for stage in self.stages for c in stage.conditions))

    @property
    def all_nested(self) -> tuple[Expr, ...]:
        """Each equation as one expression, with its spatial derivatives left unexpanded.

        First come the right-hand sides `F - L X` of the evolution equations, and then the
        expressions of the `stages`, which give the fields with no `dt` and the integrals.
        """
        return (*self.nested, *(expr for stage in self.stages for expr in stage.nested))

    @property
    def expressions(self) -> tuple[Expr, ...]:
        """All equations and conditions as SymPy expressions, to search for tables or parameters.

        Arbitrary numbers stand for the components of a solid's normal.
        """
        numbers = {algebra.normal(a): sympy.Float(0.5 + a / 7) for a in range(self.dimension)}
        on_walls = (condition.expr for condition in self.all_conditions)
        on_solids = (surface.expr.xreplace(numbers) for surface in self.surfaces)
        return (*self.all_nested, *self.storage, *on_walls, *on_solids)

    @functools.cached_property
    def inputs(self) -> Inputs:
        """The parameters that these equations keep symbolic, for batches and gradients.

        It is `NO_INPUTS` if there are none.
        """
        return inputs_of(*self.expressions)

    def require_fixed_operators(self) -> None:
        """Demand plain values for the parameters in the solves for fields with no `dt`.

        Raises `MustBeFixed` if a symbolic parameter enters the operator or the boundary conditions
        of such a solve (a stage), or scales its result. A discretisation calls this if it inverts
        those operators once, or moves them into the implicit linear part.
        """
        require_fixed(*(condition.expr for stage in self.stages for condition in stage.conditions))
        for term in summands(self.all_terms):
            factor, body = constant_factor(term.expr)
            if (jet := jets(body).get(body)) and jet.channel >= self.size:
                require_fixed(factor)
        for term in (term for stage in self.stages for term in stage.terms):
            require_fixed(*(term.expr.diff(symbol) for symbol in unknowns(term.expr)))

    @property
    def varies_in_space(self) -> bool:
        """Whether any coefficient, source or wall value depends on a coordinate."""
        return any(expr.has(*map(coordinate, range(3))) for expr in self.expressions)

    def mapped(self, change: Callable[[Expr], Expr]) -> "Pde":
        """A copy of the system with the substitution `change` applied to its expressions.

        These are `terms`, `conditions` and `nested`, here and in each of `stages`.
        """

        def changed(part: Pde | Stage) -> dict[str, Any]:
            return {
                "terms": tuple(term._replace(expr=change(term.expr)) for term in part.terms),
                "conditions": tuple(c._replace(expr=change(c.expr)) for c in part.conditions),
                "nested": tuple(map(change, part.nested)),
            }

        stages = tuple(replace(stage, **changed(stage)) for stage in self.stages)
        return replace(self, **changed(self), stages=stages)

    def split(self, added: Sequence[Linear]) -> "Pde":
        """An equivalent system with the constant-coefficient terms `added` on both sides.

        On the left they join the implicit operator `L` of `M dt(X) + L X = F`.
        """
        on_right = [term._replace(expr=-term.expr) for term in map(as_term, added)]
        return replace(self, linear=(*self.linear, *added), terms=merged([*self.terms, *on_right]))

    @functools.cached_property
    def stiff(self) -> tuple[Linear, ...]:
        """The terms of the constant linear operator `L` that couple evolving fields to each other.

        Constraints, and their multipliers such as the pressure, are left out.
        """
        return tuple(term for term in self.linear if max(term.row, term.column) < self.size)

    @functools.cached_property
    def rates(self) -> tuple[Expr, ...]:
        """The right-hand side `F - L X` of each scalar equation, expanded by the chain rule.

        The evolution equations `M dt(X) = F - L X` come first, and then the constraints.
        """
        rows = [sympy.S.Zero] * (self.size + len(self.multipliers))
        for term in (*self.terms, *map(as_term, self.linear)):
            rows[term.row] += algebra.expand_derivative(term.order, term.expr)
        return tuple(rows)

    def signs(self, channel: int, order: Order | None = None) -> Signs:
        """The parity of a field component about the two walls of each axis: 1 even, -1 odd.

        With `order`, it is the parity of that derivative. A periodic axis gives `(1, 1)`.
        """
        flips = [(-1) ** n for n in order or [0] * len(self.walls[channel])]
        return tuple(
            (1, 1) if pair is None else (pair[0].sign * flip, pair[1].sign * flip)
            for pair, flip in zip(self.walls[channel], flips)
        )

    @functools.cached_property
    def degree(self) -> int:
        """The polynomial degree of the right sides, for dealiasing. Beyond cubic, it is 3."""
        return min(_MAX_DEGREE, max((_degree(term.expr) for term in self.all_terms), default=1))


def _degree(expr: Expr) -> int:
    """The polynomial degree of `expr` in all that varies in space, which sets the dealiasing.

    Fields and varying coefficients both count. A non-polynomial function of a field counts as
    cubic.
    """
    if not expr.args or not jets(expr):
        in_space = bool(expr.free_symbols - {TIME})
        return in_space + (in_space and expr.has(TIME))  # A source that changes is dealiased.
    if expr.is_Add or expr.is_Mul:
        return (max if expr.is_Add else sum)(map(_degree, expr.args))
    if expr.is_Pow and expr.exp.is_Integer and expr.exp > 0:
        return _degree(expr.base) * int(expr.exp)
    return _MAX_DEGREE


def summands(terms: Iterable[Term]) -> list[Term]:
    """Split each right-hand-side term `D^order(a + b)` into one term for each summand."""
    return [term._replace(expr=x) for term in terms for x in sympy.Add.make_args(term.expr)]


def merged(terms: Iterable[Term]) -> tuple[Term, ...]:
    """Add up the right-hand-side terms that share an equation and an outer derivative.

    `D(a)` and `D(b)` become `D(a + b)`, which is differentiated once. Zero sums are dropped.
    """
    sums: dict[tuple[int, Order], Expr] = {}
    for row, order, expr in terms:
        sums[row, order] = sums.get((row, order), sympy.S.Zero) + expr
    return tuple(Term(*key, sums[key]) for key in sorted(sums) if not sums[key].is_zero)


def as_term(linear: Linear) -> Term:
    """Move a linear term from the left side of its equation to the right, which flips its sign."""
    expr = -linear.coefficient * Jet(linear.column, linear.order).symbol
    return Term(linear.row, (0,) * len(linear.order), expr)


def split_linear(
    terms: Iterable[Term], columns: Container[int]
) -> tuple[tuple[Linear, ...], tuple[Term, ...]]:
    """Extract the right-hand-side terms that are linear in the field components `columns`.

    Such a term is a number times a value or a derivative that is marked as `given`, as the results
    of elliptic solves and integrals are. Returns those terms, moved to the left side with their
    signs flipped, and the terms that stay on the right.
    """
    linear, remaining = [], []
    for row, order, expr in summands(terms):
        factor, body = expr.as_coeff_Mul()
        if (jet := jets(body).get(body)) and jet.given and jet.channel in columns:
            linear.append(Linear(row, jet.channel, plus(order, jet.order), -float(factor)))
        else:
            remaining.append(Term(row, order, expr))
    return tuple(linear), merged(remaining)


def _decades(numbers: Iterable[float]) -> float:
    return max((abs(math.log10(abs(number))) for number in numbers if number), default=0.0)


def decades(pde: Pde, sizes: Sequence[float], spacings: Sequence[float]) -> float:
    """Estimate the range of exponents, in powers of ten either side of 1, that a step needs.

    It is `degree*|log size| + order*|log spacing| + |log coefficient|`, with the worst of each.
    `sizes` has the largest value of each field component, and `spacings` the grid's spacing on each
    axis.
    """
    linear, exprs = [*pde.mass, *pde.linear], sympy.Tuple(*(term.expr for term in pde.terms))
    numbers = [*(term.coefficient for term in linear), *map(float, exprs.atoms(sympy.Float))]
    orders = [sum(term.order) for term in linear]
    orders += [sum(t.order) + sum(sum(j.order) for j in jets(t.expr).values()) for t in pde.terms]
    powers = [abs(float(power.exp)) for power in exprs.atoms(sympy.Pow) if power.exp.is_Number]
    degree = max([_LEAST_COUNTED_DEGREE, *powers])
    order = min(max(orders, default=0), _MOST_COUNTED_ORDER)
    return degree * _decades(sizes) + order * _decades(spacings) + _decades(numbers)
