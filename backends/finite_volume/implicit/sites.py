"""Evaluates pointwise expressions of the fields on cells, faces and walls, as machine code."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from hybridflow.backends.finite_volume.implicit.mesh import SparseMesh
from hybridflow.backends.finite_volume.implicit.terms import Site
from hybridflow.backends.finite_volume.kernels import machine, tracing
from hybridflow.backends.finite_volume.kernels.products import Calls, ProductCall, product, vector
from hybridflow.backends.finite_volume.kernels.tracing import UNIFORM, Graph, Kernel, Place
from hybridflow.problem.equations.algebra import TIME, Expr, jets
from hybridflow.problem.equations.evaluation import hoist, interpret, pointwise
from hybridflow.problem.equations.inputs import Data
from hybridflow.support.types import Array


class _Traced:
    """Some pointwise expressions as one `kernel`, which suits every grid.

    It reads three kinds of array, each by a SymPy expression: the field values and derivatives in
    `jets`, the `coefficients`, which hold no field, and the `tables`, which are data as a function
    of the fields. Its `numbers` are read too, so that other parameters share the machine code.
    """

    def __init__(self, exprs: tuple[Expr, ...]) -> None:
        self.jets = {symbol: jet for expr in exprs for symbol, jet in jets(expr).items()}
        graph = Graph()

        @functools.cache
        def varies(expr: Expr) -> bool:
            return expr in self.jets or any(map(varies, expr.args))

        @functools.cache
        def traced(expr: Expr) -> tracing.Number:
            if expr.is_Symbol or isinstance(expr, Data):
                return graph.read("input", expr)
            if expr.is_Float:
                return graph.read(UNIFORM, expr)
            return interpret(expr, tracing, lambda part: lambda _: traced(part))(None)

        hoisted, self.coefficients = hoist(exprs, varies)
        outputs = {Place("result", k): traced(expr) for k, expr in enumerate(hoisted)}
        self.kernel = Kernel.of(graph, outputs)
        self.inputs = [place.channel for place in self.kernel.inputs]
        self.tables = [expr for expr in self.inputs if isinstance(expr, Data)]
        self.numbers = {expr: np.array([float(expr)]) for expr in self.inputs if expr.is_Float}


_traced = functools.lru_cache(256)(_Traced)


class SiteValues:
    """Evaluates pointwise expressions of the fields, each on its own cells, faces or wall.

    A call with `(t, y)` returns one flat array, in which `ends[k]:ends[k + 1]` is expression k. If
    the sparse matrix `scatter` is given, it returns `constant + scatter @ [y, that array]` instead.
    One sparse product with the unknowns `y` gives all the field values and derivatives.
    """

    def __init__(
        self,
        mesh: SparseMesh,
        exprs: Sequence[tuple[Site, Expr]],
        scatter: Any = None,
        constant: Array | float = 0.0,
    ) -> None:
        self.ends = np.cumsum([0, *(mesh.count(site) for site, _ in exprs)])
        joined = vector(mesh.size + self.ends[-1])
        self._y, self._result = joined[: mesh.size], joined[mesh.size :]
        # The inputs that NumPy computes, as functions of the time, and the arrays that they fill.
        self._sampled: list[tuple[Callable[[float], Array], Array]] = []
        results = np.split(self._result, self.ends[1:-1])
        sites = {site: [k for k, x in enumerate(exprs) if x[0] == site] for site, _ in exprs}
        traces = {site: _traced(tuple(exprs[k][1] for k in ks)) for site, ks in sites.items()}
        matrices = [mesh.operand(site, jet) for site in sites for jet in traces[site].jets.values()]
        heights = [matrix.shape[0] for matrix in matrices]
        operands = vector(sum(heights))
        parts = iter(np.split(operands, np.cumsum(heights)))
        first = [product(sparse.vstack(matrices, "csr"), joined, operands)] if matrices else []
        rest = []
        for site, trace in traces.items():
            arrays = {symbol: next(parts) for symbol in trace.jets}
            rest.append(self._call(mesh, site, trace, arrays, [results[k] for k in sites[site]]))
        if scatter is not None:
            self._result, added = vector(mesh.size), vector(mesh.size)
            added[:] = constant
            rest.append(product(scatter, joined, self._result, added))
        self._first = Calls(first if self._sampled else first + rest)
        self._rest = Calls(rest)

    def _call(
        self,
        mesh: SparseMesh,
        site: Site,
        trace: _Traced,
        arrays: dict[Expr, Array],
        results: list[Array],
    ) -> ProductCall:
        """The call of one site's kernel, from the field values in `arrays` to its `results`."""
        count = mesh.count(site)
        for symbol, expr in trace.coefficients.items():
            coefficient, arrays[symbol] = mesh.coefficient(site, expr), np.zeros(count)
            if expr.has(TIME):
                self._sampled.append((coefficient.at, arrays[symbol]))
            else:
                arrays[symbol][:] = coefficient.at(0)
        for table in trace.tables:
            arrays[table] = np.zeros(count)
            look_up = functools.partial(_looked_up, pointwise(table, np), arrays)
            self._sampled.append((look_up, arrays[table]))
        arrays |= trace.numbers
        lanes = machine.lanes(np.float64)
        loop = machine.compiled(trace.kernel, np.float64, lanes if count >= lanes else 1)
        return ProductCall(loop, [*map(arrays.__getitem__, trace.inputs), *results], count)

    def __call__(self, t: float, y: Array) -> Array:
        self._y[:] = y
        self._first.run()
        if self._sampled:
            for function, values in self._sampled:
                values[:] = function(t)
            self._rest.run()
        return self._result.copy()


def _looked_up(table: Callable[[Any], Array], arrays: dict[Expr, Array], _: float) -> Array:
    return table(arrays)
