"""The equations as every backend and the residual read them."""

import dataclasses
import functools
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import sympy

from hybridflow.problem.equations.algebra import (
    TIME,
    Expr,
    Jet,
    Order,
    expand_derivative,
    jets,
    normal,
    plus,
    unknowns,
)
from hybridflow.problem.equations.inputs import Inputs, constant_factor, inputs_of, require_fixed

Signs = tuple[tuple[int, int], ...]


class Linear(NamedTuple):
    """`coefficient * D^order(X[column])` on the left of equation `row`."""

    row: int
    column: int
    order: Order
    coefficient: float


class Term(NamedTuple):
    """`D^order(expr)` on the right of equation `row`."""

    row: int
    order: Order
    expr: Expr


class Wall(NamedTuple):
    """A fixed `value` (sign -1: odd about the wall) or zero flux (sign +1: even)."""

    sign: int
    value: float = 0.0


class Condition(NamedTuple):
    """`expr`, a pointwise function of jets, position and time, is zero at one wall."""

    axis: int
    side: int
    expr: Expr
    owner: int = -1  # the channel whose freedom at that wall it takes, once that is settled


class SolidCondition(NamedTuple):
    """`expr` is zero on a solid. It may also hold the normal."""

    solid: int
    expr: Expr


Walls = tuple[tuple[tuple[Wall, Wall] | None, ...], ...]  # by channel, then by axis


@dataclass(frozen=True)
class Stage:
    """Channels with no dt that follow together from earlier ones, by `linear X = terms`.

    Row `c` is the equation of channel `c`. `linear` holds their own terms with constant factors.
    An integral has the identity there, and is then `averaged` over some axes.
    """

    channels: tuple[int, ...]
    linear: tuple[Linear, ...]
    terms: tuple[Term, ...]
    nested: tuple[Expr, ...]  # each row's right side less its left
    conditions: tuple[Condition, ...] = ()  # with their owners
    averaged: tuple[int, ...] = ()
    signs: tuple[Signs, ...] = ()  # the parity of each row, which only a series fills in
    place: float | None = None  # where on the one averaged axis it is taken, if it is no mean
    is_direct: bool = True  # whether one linear solve, with a matrix of no field, gives it

    @property
    def is_clamped(self) -> bool:
        """Whether it has a second condition at a wall, in place of one on the state."""
        orders = [sum(term.order) for term in self.linear]
        walls = [condition[:2] for condition in self.conditions]
        return (
            len(self.channels) == 1 and max(orders, default=0) == 2 and len(set(walls)) < len(walls)
        )


@dataclass(frozen=True)
class Pde:
    """`dt(X) + mass dt(X) + linear X = terms`, with one row for each channel of the state.

    Rows past the state's are constraints, and columns past it are their multipliers. After those
    come the `derived` channels, which `stages` compute in turn, and which only `terms` hold. The
    time may stand in `terms` and in `conditions`.
    """

    channels: tuple[str, ...]
    multipliers: tuple[str, ...]
    mass: tuple[Linear, ...]
    linear: tuple[Linear, ...]
    terms: tuple[Term, ...]
    conditions: tuple[Condition, ...]
    # All of each row but dt, on the right, with every derivative where it was written.
    nested: tuple[Expr, ...]
    lossy: bool  # whether `terms` lack the derivative of a jump
    dimension: int
    derived: tuple[str, ...] = ()
    stages: tuple[Stage, ...] = ()
    # The conditions as mirror images, which only a series fills in.
    walls: Walls = ()
    # What keeps the solution's mirror image in a wall from solving the equations too. Sine and
    # cosine series then converge at second order only.
    unmirrored: tuple[str, ...] = ()
    # With a nonlinear capacity: the function of jets whose dt each row gives, in place of X's.
    storage: tuple[Expr, ...] = ()
    uniform: frozenset[int] = frozenset()  # the channels of lumped fields
    surfaces: tuple[SolidCondition, ...] = ()

    @property
    def needs_newton(self) -> str | None:
        """What in it only the implicit scheme can solve."""
        reasons = {
            "a capacity is nonlinear": self.storage,
            "there is a uniform field": self.uniform,
            "an equation holds a value at a place": any(s.place is not None for s in self.stages),
            "a stream function has no-slip walls": any(s.is_clamped for s in self.stages),
            "a field with no dt has a nonlinear equation": not all(
                s.is_direct for s in self.stages
            ),
        }
        return next((reason for reason, holds in reasons.items() if holds), None)

    @property
    def size(self) -> int:
        return len(self.channels)

    @property
    def names(self) -> tuple[str, ...]:
        """Of all channels, by their numbers."""
        return (*self.channels, *self.multipliers, *self.derived)

    @property
    def whole_mass(self) -> tuple[Linear, ...]:
        """With the identity."""
        factors = {(c, c, (0,) * self.dimension): 1.0 for c in range(self.size)}
        for row, column, order, coefficient in self.mass:
            factors[row, column, order] = factors.get((row, column, order), 0) + coefficient
        return tuple(Linear(*key, factor) for key, factor in factors.items() if factor)

    @property
    def all_terms(self) -> tuple[Term, ...]:
        """With those of the stages."""
        return (*self.terms, *(term for stage in self.stages for term in stage.terms))

    @property
    def all_conditions(self) -> tuple[Condition, ...]:
        return (*self.conditions, *(c for stage in self.stages for c in stage.conditions))

    @property
    def all_nested(self) -> tuple[Expr, ...]:
        return (*self.nested, *(expr for stage in self.stages for expr in stage.nested))

    @property
    def expressions(self) -> tuple[Expr, ...]:
        """Every row and every condition. A number stands for the normal."""
        numbers = {normal(axis): sympy.Float(0.5 + axis / 7) for axis in range(self.dimension)}
        return (
            *self.all_nested,
            *self.storage,
            *(condition.expr for condition in self.all_conditions),
            *(surface.expr.xreplace(numbers) for surface in self.surfaces),
        )

    @functools.cached_property
    def inputs(self) -> Inputs:
        return inputs_of(*self.expressions)

    def require_fixed_operators(self) -> None:
        """For a discretisation that inverts the stages' operators once, or moves them into L."""
        require_fixed(*(condition.expr for stage in self.stages for condition in stage.conditions))
        for term in self.all_terms:
            for factor, body in map(constant_factor, sympy.Add.make_args(term.expr)):
                if (jet := jets(body).get(body)) and jet.channel >= self.size:
                    require_fixed(factor)
        for term in (term for stage in self.stages for term in stage.terms):
            require_fixed(*(term.expr.diff(symbol) for symbol in unknowns(term.expr)))

    def mapped(self, change: Callable[[Expr], Expr]) -> "Pde":
        """With each expression changed, in all the forms that hold it."""

        def changed(part: Any, **more: Any) -> Any:
            return dataclasses.replace(
                part,
                terms=tuple(term._replace(expr=change(term.expr)) for term in part.terms),
                conditions=tuple(c._replace(expr=change(c.expr)) for c in part.conditions),
                nested=tuple(map(change, part.nested)),
                **more,
            )

        return cast(Pde, changed(self, stages=tuple(map(changed, self.stages))))

    def split(self, added: Sequence[Linear]) -> "Pde":
        """The same equations, with some linear terms added to both sides."""
        balance = [term._replace(expr=-term.expr) for term in map(as_term, added)]
        terms = merged([*self.terms, *balance])
        return dataclasses.replace(self, linear=(*self.linear, *added), terms=terms)

    @functools.cached_property
    def stiff(self) -> tuple[Linear, ...]:
        """The linear terms among the state's own channels."""
        return tuple(term for term in self.linear if max(term.row, term.column) < self.size)

    @functools.cached_property
    def rates(self) -> tuple[Expr, ...]:
        """Each row, constraints included, without its dt, as a pointwise function of jets."""
        rows = [sympy.S.Zero] * (self.size + len(self.multipliers))
        for term in (*self.terms, *map(as_term, self.linear)):
            rows[term.row] += expand_derivative(term.order, term.expr)
        return tuple(rows)

    def signs(self, channel: int, order: Order | None = None) -> Signs:
        """The parity of a channel, or of a derivative of it, about both walls of each axis."""
        flips = [(-1) ** n for n in order or [0] * len(self.walls[channel])]
        return tuple(
            (1, 1) if pair is None else (pair[0].sign * flip, pair[1].sign * flip)
            for pair, flip in zip(self.walls[channel], flips)
        )

    @functools.cached_property
    def degree(self) -> int:
        """The polynomial degree of the right-hand side, counting anything beyond cubic as 3."""
        return min(3, max((_degree(term.expr) for term in self.all_terms), default=1))


def _degree(expr: Expr) -> int:
    if not expr.args or not jets(expr):
        in_space = bool(expr.free_symbols - {TIME})
        return in_space + (in_space and expr.has(TIME))  # A source that changes is dealiased.
    if expr.is_Add or expr.is_Mul:
        degrees = [_degree(argument) for argument in expr.args]
        return max(degrees) if expr.is_Add else sum(degrees)
    if expr.is_Pow and expr.exp.is_Integer and expr.exp > 0:
        return _degree(expr.base) * int(expr.exp)
    return 3


def merged(terms: Iterable[Term]) -> tuple[Term, ...]:
    """One term for each row and order, so that each sum is transformed once."""
    sums: dict[tuple[int, Order], Expr] = {}
    for row, order, expr in terms:
        sums[row, order] = sums.get((row, order), sympy.S.Zero) + expr
    return tuple(Term(*key, sums[key]) for key in sorted(sums) if not sums[key].is_zero)


def as_term(linear: Linear) -> Term:
    """A linear term moved to the right-hand side."""
    expr = -linear.coefficient * Jet(linear.column, linear.order).symbol
    return Term(linear.row, (0,) * len(linear.order), expr)


def split_linear(
    terms: Iterable[Term], columns: Container[int]
) -> tuple[tuple[Linear, ...], tuple[Term, ...]]:
    """Moves to the left each term that is a number times a given jet of one of `columns`."""
    linear, rest = [], []
    for term in terms:
        for part in sympy.Add.make_args(term.expr):
            factor, body = part.as_coeff_Mul()
            if (jet := jets(body).get(body)) and jet.given and jet.channel in columns:
                order = plus(term.order, jet.order)
                linear.append(Linear(term.row, jet.channel, order, -float(factor)))
            else:
                rest.append(term._replace(expr=part))
    return tuple(linear), merged(rest)
