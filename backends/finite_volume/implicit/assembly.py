"""The sum of some terms on a mesh, and its exact Jacobian."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import sympy
from scipy import sparse

from hybridflow.backends.finite_volume.implicit.numbering import Operators
from hybridflow.backends.finite_volume.implicit.terms import CENTRES, Site, SiteTerm
from hybridflow.errors import UnsupportedError
from hybridflow.problem.equations.algebra import FUNCTIONS, TIME, Expr, jets, where
from hybridflow.problem.equations.evaluation import Program
from hybridflow.support.types import Array

_MOST_PRODUCTS = 10**8


@functools.lru_cache(256)
def _program(exprs: tuple[Expr, ...]) -> Program:
    return Program(exprs)


@functools.lru_cache(1024)
def _partials(body: Expr) -> dict[Expr, Expr]:
    return {symbol: body.diff(symbol) for symbol in jets(body)}


class _Values:
    """Some expressions, each on a site, as one array. All their jets come from one product."""

    def __init__(self, mesh: Operators, exprs: Sequence[tuple[Site, Expr]]) -> None:
        sizes = [mesh.count(site) for site, _ in exprs]
        self.ends = np.cumsum([0, *sizes])
        self._sites, operands, count = [], [], 0
        for site in dict.fromkeys(site for site, _ in exprs):
            own = [k for k, (other, _) in enumerate(exprs) if other == site]
            program, places = _program(tuple(exprs[k][1] for k in own)), {}
            for symbol, jet in program.jets.items():
                operands.append(mesh.operand(site, jet))
                places[symbol] = slice(count, count := count + operands[-1].shape[0])
            coefficients = {s: mesh.coefficient(site, e) for s, e in program.coefficients.items()}
            moving = {s: c for s, c in coefficients.items() if program.coefficients[s].has(TIME)}
            fixed = {s: c.at(0) for s, c in coefficients.items() if s not in moving}
            results = [slice(self.ends[k], self.ends[k + 1]) for k in own]
            self._sites.append((program, places, fixed, moving, results))
        self._operands = sparse.vstack([*operands, sparse.csr_matrix((0, mesh.size))], "csr")

    def __call__(self, t: float, y: Array) -> Array:
        operands, found = self._operands @ y, np.empty(self.ends[-1])
        for program, places, fixed, moving, results in self._sites:
            values = {symbol: operands[place] for symbol, place in places.items()} | fixed
            for symbol, coefficient in moving.items():
                values[symbol] = coefficient.at(t)
            for place, result in zip(results, program(values, np)):
                found[place] = result
        return found


class Kinks:
    """The tables and switches in the state on walls and in lumps, where no mean smooths them."""

    def __init__(self, mesh: Operators) -> None:
        found: dict[tuple[Site, Expr], Array] = {}
        for term in mesh.equations.terms:
            if not (term.role or mesh.is_cut(term.site)) and (
                term.row.site != CENTRES or mesh.equations.flat[term.row.channel]
            ):
                for call in (c for c in term.body.atoms(sympy.Function) if jets(c.args[0])):
                    key, table = (term.site, call.args[0]), getattr(call, "table", None)
                    if table or call.func in (where, FUNCTIONS["abs"], FUNCTIONS["sign"]):
                        found[key] = np.union1d(
                            found.get(key, []), table.rows[:, 0] if table else 0
                        )
        self._arguments, self._knots = _Values(mesh, list(found)), list(found.values())

    def __call__(self, t: float, y: Array) -> Array:
        if not self._knots:
            return np.zeros(0)
        parts = np.split(self._arguments(t, y), self._arguments.ends[1:-1])
        return np.concatenate([knots.searchsorted(x) for knots, x in zip(self._knots, parts)])


def _products(scatter: Any, operand: Any) -> tuple[Array, Array, Array, Array]:
    """The row, the column, the point and the weight of each summand in `scatter D operand`."""
    scatter = scatter.tocoo()
    counts = np.diff(operand.indptr)[scatter.col]
    if counts.sum() > _MOST_PRODUCTS:
        raise UnsupportedError(
            "The implicit scheme's Jacobian is too large on this grid. Use fewer points, or "
            "uniform ones in place of a chebyshev axis."
        )
    own = np.arange(len(counts)).repeat(counts)
    theirs = (operand.indptr[scatter.col] - counts.cumsum() + counts)[own] + np.arange(len(own))
    weights = scatter.data[own] * operand.data[theirs]
    return scatter.row[own], operand.indices[theirs], scatter.col[own], weights


def is_needed(mesh: Operators, term: SiteTerm) -> bool:
    return (
        bool(mesh.count(term.site))
        and not mesh.is_cut(term.site)
        and bool(
            term.needs is None or (mesh.coefficient(term.site, term.needs).at(0)[1:-1] > 1e-9).any()
        )
    )


class Assembly:
    """All that is linear with fixed coefficients is in one matrix, which may start as `linear`.

    Its rows are right for a rank's own unknowns, and for those near them.
    """

    def __init__(self, mesh: Operators, terms: Iterable[SiteTerm], linear: Any = None) -> None:
        size, scatters = mesh.size, dict[tuple[Site, Expr], Any]()
        linear = sparse.csr_matrix((size, size)) if linear is None else linear
        self._constant = np.zeros(size)
        for term in terms:
            if not is_needed(mesh, term):
                continue
            scatter, key = mesh.scatter(term).tocsr(), (term.site, term.body)
            if jet := jets(term.body).get(term.body):
                linear = linear + scatter @ mesh.operand(term.site, jet)
            elif term.body == 1:
                self._constant += scatter @ np.ones(scatter.shape[1])
            else:
                scatters[key] = scatters[key] + scatter if key in scatters else scatter
        self.linear, self._values = linear.tocsr(), _Values(mesh, list(scatters))
        self._scatter = sparse.hstack([self.linear, *scatters.values()], "csr")
        self._scatter.eliminate_zeros()  # A body need not be finite where it is not used.
        self._mesh, self._scatters = mesh, scatters
        self._pairs = [(key, *partial) for key in scatters for partial in _partials(key[1]).items()]
        varies = any(jets(partial) or partial.has(TIME) for *_, partial in self._pairs)
        self.is_linear = not mesh.window.decomp.anywhere(varies)

    @functools.cached_property
    def _partials(self) -> _Values:
        return _Values(self._mesh, [(site, partial) for (site, _), _, partial in self._pairs])

    @functools.cached_property
    def _structure(self) -> tuple[Array, Any]:
        """The Jacobian's entries are one fixed matrix times the bodies' partial derivatives."""
        mesh, linear, last = self._mesh, self.linear.tocoo(), self._partials.ends[-1]
        parts = [(linear.row, linear.col, np.full(linear.nnz, last), linear.data)]
        for (key, symbol, _), first in zip(self._pairs, self._partials.ends):
            operand = mesh.operand(key[0], jets(symbol)[symbol]).tocsr()
            rows, columns, points, weights = _products(self._scatters[key], operand)
            parts.append((rows, columns, first + points, weights))
        rows, columns, points, weights = map(np.concatenate, zip(*parts))
        entries, slots = np.unique(rows.astype(int) * mesh.size + columns, return_inverse=True)
        return entries, sparse.csr_matrix((weights, (slots, points)), (len(entries), last + 1))

    @property
    def entries(self) -> Array:
        """Those of the Jacobian, each numbered as `row * size + column`."""
        return self._structure[0]

    def __call__(self, t: float, y: Array) -> Array:
        found: Array = self._scatter @ np.concatenate([y, self._values(t, y)]) + self._constant
        return found

    def jacobian(self, t: float, y: Array) -> Array:
        """The values of its `entries`. An infinite slope, as of a root at 0, is left out."""
        partials = np.append(self._partials(t, y), 1.0)
        partials[~np.isfinite(partials)] = 0
        return np.asarray(self._structure[1] @ partials)
