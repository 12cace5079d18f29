"""Assembles the implicit scheme's terms on a mesh into one vector, with its exact Jacobian."""

import functools
import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
import sympy
from scipy import sparse

from hybridflow.backends.finite_volume.implicit.mesh import SparseMesh
from hybridflow.backends.finite_volume.implicit.sites import SiteValues
from hybridflow.backends.finite_volume.implicit.terms import CENTRES, Site, SiteTerm
from hybridflow.backends.finite_volume.kernels.products import distinct
from hybridflow.errors import UnsupportedError
from hybridflow.problem.equations.algebra import FUNCTIONS, TIME, Expr, jets, where
from hybridflow.problem.poles import BESIDE, BISECTIONS, markers_of, strays
from hybridflow.support.types import Array

_MOST_PRODUCTS = 10**8  # summands of a Jacobian, past which its set-up takes many gigabytes
_ROUND_OFF = 1e-9  # A speed that passes its limit by less needs no upwinding.


@functools.lru_cache(8192)
def _partial(expr: Expr, symbol: Expr) -> Expr:
    """`expr.diff(symbol)`, without the tests for zero that take most of SymPy's time."""
    if not expr.args:
        return sympy.S.One if expr == symbol else sympy.S.Zero
    inner = [_partial(part, symbol) for part in expr.args]
    if expr.func is where:
        return inner[1] if inner[1] == inner[2] else where(expr.args[0], *inner[1:])

    def outer(k: int) -> Expr:
        if expr.is_Add or expr.is_Mul:
            return sympy.Mul(*expr.args[:k], *expr.args[k + 1 :]) if expr.is_Mul else 1
        return expr.exp * expr.base ** (expr.exp - 1) if expr.is_Pow else expr.fdiff(k + 1)

    return sympy.Add(*(outer(k) * x for k, x in enumerate(inner) if x is not sympy.S.Zero))


class Branches:
    """Tells on which smooth piece each piecewise function of the solution is, to detect kinks.

    A call with `(t, y)` returns the index of the piece of each table, `where`, `abs` or `sign` at
    each point. It covers only wall conditions and the equations of spatially uniform quantities,
    where no mean over cells smooths a kink.
    """

    def __init__(self, mesh: SparseMesh) -> None:
        knots: dict[tuple[Site, Expr], Array] = {}
        for term in mesh.equations.terms:
            is_watched = term.row.site != CENTRES or mesh.equations.flat[term.row.channel]
            if is_watched and not (term.role or mesh.is_cut(term.site)):
                for call in (c for c in term.body.atoms(sympy.Function) if jets(c.args[0])):
                    key, table = (term.site, call.args[0]), getattr(call, "table", None)
                    if table or call.func in (where, FUNCTIONS["abs"], FUNCTIONS["sign"]):
                        kinks = table.rows[:, 0] if table else 0
                        knots[key] = np.union1d(knots.get(key, []), kinks)
        self._arguments, self._knots = SiteValues(mesh, list(knots)), list(knots.values())

    def __call__(self, t: float, y: Array) -> Array:
        if not self._knots:
            return np.zeros(0)
        parts = np.split(self._arguments(t, y), self._arguments.ends[1:-1])
        return np.concatenate([knots.searchsorted(x) for knots, x in zip(self._knots, parts)])


class Poles:
    """Tells whether the line between two sets of unknowns passes a pole or a narrow dip of a term.

    It may if a divisor, or a field in one, changes sign there. The term's value at that zero tells.
    """

    def __init__(self, mesh: SparseMesh) -> None:
        terms = (x for x in mesh.equations.terms if not x.role and is_needed(mesh, x))
        found = [(x, marker) for x in terms for marker in markers_of(x.body)]
        self._mesh, self._terms = mesh, [(x.site, x.coefficient * x.body) for x, _ in found]
        self._markers = SiteValues(mesh, [(x.site, marker) for x, marker in found])
        self._are_linear = [marker.is_Symbol for _, marker in found]

    @functools.cached_property
    def _values(self) -> SiteValues:
        return SiteValues(self._mesh, self._terms)

    def __call__(self, t: float, start: Array, end: Array) -> bool:
        if not self._terms:
            return False
        before, after = (self._markers(t, y) for y in (start, end))
        jumps = np.where(np.sign(before) * after < 0, abs(after - before), 0)
        spans = itertools.starmap(slice, itertools.pairwise(self._markers.ends))
        for span, is_linear in zip(spans, self._are_linear):
            if not jumps[span].any():
                continue
            point = span.start + jumps[span].argmax()  # It stands for the others.
            share = is_linear * before[point] / (before[point] - after[point])
            for step in 0.5 ** np.arange(1, 1 if is_linear else BISECTIONS + 1):
                there = self._markers(t, start + (share + step) * (end - start))[point]
                share += step * (np.sign(before[point]) * there > 0)
            near = self._values(t, start + (share - BESIDE) * (end - start))[point]
            far = np.array([self._values(t, y) for y in (start, end)])
            largest = np.nan_to_num(abs(far[:, span]), posinf=0).max()
            if np.isfinite(near) and strays(near, far[:, point], largest):
                return True
        return False


def _products(scatter: Any, operand: Any) -> tuple[Array, Array, Array, Array]:
    """The nonzero summands `scatter[i, k] * operand[k, j]` of a sparse product, left unsummed.

    Returns four flat arrays: the rows i, the columns j, the inner indices k and the values.
    """
    scatter = scatter.tocoo()
    counts = np.diff(operand.indptr)[scatter.col]
    if counts.sum() > _MOST_PRODUCTS:
        raise UnsupportedError(
            "The implicit scheme's Jacobian is too large on this grid. Use fewer points, or "
            "uniform ones in place of a chebyshev axis."
        )
    left = np.arange(len(counts)).repeat(counts)
    right = (operand.indptr[scatter.col] - counts.cumsum() + counts)[left] + np.arange(len(left))
    weights = scatter.data[left] * operand.data[right]
    return scatter.row[left], operand.indices[right], scatter.col[left], weights


def is_needed(mesh: SparseMesh, term: SiteTerm) -> bool:
    """Whether a term of the equations has to be evaluated on this rank's part of the mesh.

    It does not if it has no points there, or if it is upwinding that diffusion makes unnecessary.
    """
    if not mesh.count(term.site) or mesh.is_cut(term.site):
        return False
    excess = None if term.needs is None else mesh.coefficient(term.site, term.needs).at(0)[1:-1]
    return excess is None or bool((excess > _ROUND_OFF).any())


class Assembly:
    """The discrete operator `(t, y) -> linear @ y + sum of terms` on a mesh, and its Jacobian.

    `y` and the result are `(unknown,)`. Terms that are linear with fixed coefficients are added
    into the sparse matrix `linear`. In a parallel run the result is right only in the rows of this
    rank's own unknowns, and of those near them.
    """

    def __init__(self, mesh: SparseMesh, terms: Iterable[SiteTerm], linear: Any = None) -> None:
        self._mesh, scatters = mesh, dict[tuple[Site, Expr], Any]()
        linear = sparse.csr_matrix((mesh.size, mesh.size)) if linear is None else linear
        self._constant = np.zeros(mesh.size)
        for term in (term for term in terms if is_needed(mesh, term)):
            scatter, key = mesh.scattering(term), (term.site, term.body)
            if jet := jets(term.body).get(term.body):
                linear = linear + scatter @ mesh.operand(term.site, jet)
            elif term.body == 1:
                self._constant += scatter @ np.ones(scatter.shape[1])
            else:
                scatters[key] = scatters[key] + scatter if key in scatters else scatter
        self.linear, self._scatters = linear.tocsr(), scatters
        # The chain rule's factors, for each nonlinear term and each field derivative in it.
        self._chain = [
            (site, scatter, jet, _partial(body, symbol))
            for (site, body), scatter in scatters.items()
            for symbol, jet in jets(body).items()
        ]
        varies = any(jets(partial) or partial.has(TIME) for *_, partial in self._chain)
        self.is_linear = not mesh.decomp.anywhere(varies)

    @functools.cached_property
    def _values(self) -> SiteValues:
        scatter = sparse.hstack([self.linear, *self._scatters.values()], "csr")
        return SiteValues(self._mesh, list(self._scatters), scatter, self._constant)

    @functools.cached_property
    def _partials(self) -> SiteValues:
        return SiteValues(self._mesh, [(site, partial) for site, *_, partial in self._chain])

    @functools.cached_property
    def _structure(self) -> tuple[Array, Any]:
        """The Jacobian's sparsity pattern `entries`, and the matrix that computes their values.

        That matrix applies the chain rule. It acts on the pointwise partial derivatives of the
        nonlinear terms, followed by a 1 for the linear part.
        """
        mesh, linear, last = self._mesh, self.linear.tocoo(), self._partials.ends[-1]
        parts = [(linear.row, linear.col, np.full(linear.nnz, last), linear.data)]
        for (site, scatter, jet, _), first in zip(self._chain, self._partials.ends):
            rows, columns, points, weights = _products(scatter, mesh.operand(site, jet).tocsr())
            parts.append((rows, columns, first + points, weights))
        rows, columns, points, weights = map(np.concatenate, zip(*parts))
        entries, slots = distinct(rows.astype(int) * mesh.size + columns)
        return entries, sparse.csr_matrix((weights, (slots, points)), (len(entries), last + 1))

    @property
    def entries(self) -> Array:
        """The sorted positions of the sparse Jacobian's entries, each as `row * size + column`."""
        return self._structure[0]

    def __call__(self, t: float, y: Array) -> Array:
        return self._values(t, y)

    def jacobian(self, t: float, y: Array) -> Array:
        """The values of the sparse Jacobian at `(t, y)`, in the order of `entries`.

        A partial derivative that is not finite, such as that of `sqrt(u)` at 0, counts as 0.
        """
        partials = np.concatenate([self._partials(t, y), [1.0]])
        partials[~np.isfinite(partials)] = 0
        return np.asarray(self._structure[1] @ partials)

    def matrix(self, t: float, y: Array) -> Any:
        """The Jacobian of the assembled terms with respect to the unknowns `y`, as a CSR matrix."""
        places = np.divmod(self.entries, len(y))
        return sparse.csr_matrix((self.jacobian(t, y), places), (len(y), len(y)))
