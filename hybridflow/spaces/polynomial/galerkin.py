"""A system on one grid, in the polynomials that meet its wall conditions and constraints.

For each Fourier mode those are the columns of a matrix V. Testing with the same V removes the
pressure and needs no tau terms. In the eigenvectors of `V* L V` the linear part is diagonal.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow.equations.algebra import coordinate, jets
from hybridflow.equations.evaluation import on_mesh
from hybridflow.equations.system import Linear, System, Term, merged
from hybridflow.errors import InputError, UnsupportedError
from hybridflow.protocols import Array
from hybridflow.spaces.polynomial.basis import Basis, Rings, times_real
from hybridflow.spaces.products import Pointwise, fast_size
from hybridflow.support.mode_matrices import ModeMatrix, chained
from hybridflow.support.tensors import CachedArray

_CONDITION = 3000  # of eigenvectors, past which float32 would suffer


def split_profiles(terms: Iterable[Term], normal: int) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """The linear terms whose coefficient varies between the walls alone, and the rest."""
    profiles, rest = [], []
    for term in terms:
        for part in sympy.Add.make_args(term.expr):
            slopes = {symbol: part.diff(symbol) for symbol in jets(part)}
            if slopes and all(s.free_symbols <= {coordinate(normal)} for s in slopes.values()):
                profiles += [term._replace(expr=slope * symbol) for symbol, slope in slopes.items()]
                part = part.xreplace(dict.fromkeys(slopes, sympy.S.Zero))
            rest.append(term._replace(expr=part))
    return tuple(profiles), merged(rest)


def _in_torch(function: Callable[..., Tensor], matrices: Array, **options: float) -> Array:
    return function(torch.from_numpy(matrices), **options).resolve_conj().numpy()


def _dense(matrices: Array) -> ModeMatrix:
    return ModeMatrix(matrices[:, None])


def _units(rate: Array, groups: Array) -> Array:
    """A size for each group of columns at which no coupling dwarfs the rest, in any units."""
    count, largest = groups.max() + 1, abs(rate).max(axis=0)
    design, sizes = [np.zeros(count + 1)], [0.0]
    for row, column in itertools.product(range(count), repeat=2):
        block = largest[groups == row][:, groups == column]
        size = np.median(block.max(axis=1)) / 100 if row == column else block.max()
        if size:
            design.append(
                np.eye(count + 1)[column] - np.eye(count + 1)[row] - np.eye(count + 1)[-1]
            )
            sizes.append(-np.log(size))
    units: Array = np.exp(np.linalg.lstsq(np.array(design), np.array(sizes), rcond=None)[0])[groups]
    return units


class Admissible:
    """The states `lift + V y`, which meet the walls and the constraints."""

    def __init__(self, system: System, basis: Basis) -> None:
        self.system, self.basis, n = system, basis, basis.degrees
        size, modes = system.size * n, len(basis.numbers)
        rows, values = self._wall_rows()
        constraints = self.assemble(system.linear)[:, size:, :size]
        rows = np.concatenate([rows, constraints], axis=1)
        values = np.concatenate([values, np.zeros(constraints.shape[:2])], axis=1)
        # Channels that nothing ties together stay apart, since their units may differ.
        used = abs(rows).reshape(modes, rows.shape[1], system.size, n).max(axis=(0, 3)) > 0
        groups = sympy.Matrix(used.T.astype(int) @ used).connected_components()
        smooth = np.tile((1.0 + np.arange(n)) ** -2, system.size)
        self.lift, blocks = np.zeros((modes, size), complex), []
        for group in groups:
            columns = (np.array(sorted(group))[:, None] * n + np.arange(n)).ravel()
            own = used[:, group].any(axis=1)
            matrix, wanted = rows[:, own][:, :, columns], values[:, own]
            norms = np.linalg.norm(matrix, axis=2)
            norms[norms == 0] = 1
            matrix, wanted = matrix / norms[..., None], (wanted / norms)[..., None]
            _, singular, vectors = (
                x.resolve_conj().numpy() for x in torch.linalg.svd(torch.from_numpy(matrix))
            )
            ranks = (singular > 1e-9).sum(axis=1)
            free = np.arange(len(columns)) >= ranks[:, None]
            block = np.zeros((modes, size, len(columns) - ranks.min()), complex)
            block[:, columns] = (vectors.conj().swapaxes(1, 2) * free[:, None])[..., ranks.min() :]
            blocks.append(block)
            if wanted.any():
                lift = smooth[columns, None] * (
                    _in_torch(torch.linalg.pinv, matrix * smooth[columns], rtol=1e-13) @ wanted
                )
                if abs(matrix @ lift - wanted).max() > 1e-6 * abs(wanted).max():
                    raise InputError(
                        "No state meets the wall conditions and the constraints together. With "
                        "div(u) = 0, as much must flow out through the walls as flows in."
                    )
                self.lift[:, columns] = lift[..., 0]
        self.vectors = np.concatenate(blocks, axis=2)  # Some modes have fewer: those columns are 0.
        self.groups = np.repeat(np.arange(len(blocks)), [block.shape[2] for block in blocks])
        self._lift = CachedArray(self.lift.T)
        self._down, self._up = _dense(self.vectors.conj().swapaxes(1, 2)), _dense(self.vectors)

    def assemble(self, terms: Iterable[Linear]) -> Array:
        """A matrix for each mode, over the state's channels and the multipliers."""
        basis, count = self.basis, self.system.size + len(self.system.multipliers)
        matrices = np.zeros(
            (len(basis.numbers), count, basis.degrees, count, basis.degrees), complex
        )
        for row, column, order, coefficient in terms:
            across = basis.derivative(order[basis.normal])
            matrices[:, row, :, column] += coefficient * basis.symbol(order)[:, None, None] * across
        return matrices.reshape(len(matrices), count * basis.degrees, -1)

    def _wall_rows(self) -> tuple[Array, Array]:
        basis, conditions = self.basis, self.system.conditions
        rows = np.zeros(
            (len(basis.numbers), len(conditions), self.system.size, basis.degrees), complex
        )
        values = np.zeros(rows.shape[:2], complex)
        for index, (_, side, expr, _) in enumerate(conditions):
            end = np.array([2.0 * side - 1])
            mesh = basis.mesh(end, basis.sizes)
            for symbol, jet in jets(expr).items():
                factor = on_mesh(expr.diff(symbol), mesh).flat[0]
                normal = basis.values(end, jet.order[basis.normal])
                rows[:, index, jet.channel] += factor * basis.symbol(jet.order)[:, None] * normal
            given = -on_mesh(expr.xreplace(dict.fromkeys(jets(expr), sympy.S.Zero)), mesh)
            values[:, index] = basis.rings.modes(
                torch.from_numpy(np.moveaxis(given, basis.normal, 0))
            )[0].numpy()
        return rows.reshape(*rows.shape[:2], self.system.size * basis.degrees), values

    def __call__(self, state: Tensor, previous: Tensor, /) -> Tensor:
        """The nearest admissible state. Only the small excess makes the round trip."""
        modes = self.basis.forward(state)
        free = modes.flatten(1, 2) - self._lift.like(modes)
        excess = (free - self._up(self._down(free))).reshape(modes.shape)
        return state - self.basis.backward(excess)


class Dynamics:
    """`dt(y) = -rate y + forcing(y)`, for `y` of shape `(batch, vector, mode)`."""

    def __init__(self, system: System, profiles: Sequence[Term], admissible: Admissible) -> None:
        self.basis = basis = admissible.basis
        vectors, size = admissible.vectors, system.size * basis.degrees
        tests = vectors.conj().swapaxes(1, 2)
        whole = admissible.assemble(system.linear)
        force = whole[:, :size, size:]
        if abs(chained(tests, force)).max(initial=0) > 1e-7 * abs(force).max(initial=0):
            raise UnsupportedError(
                f"{system.multipliers[0]} does work on the walls. Give the normal velocity there, "
                "or hand DedalusPrior a problem of your own."
            )
        linear = whole[:, :size, :size] - self._of_profiles(profiles, system.size)
        if system.mass:
            mass = chained(tests, admissible.assemble(system.mass)[:, :size, :size], vectors)
            tests = chained(_in_torch(torch.linalg.inv, np.eye(mass.shape[-1]) + mass), tests)
        rate = chained(tests, linear, vectors)
        units = _units(rate, admissible.groups)
        down, tests = vectors.conj().swapaxes(1, 2) / units[:, None], tests / units[:, None]
        rate, vectors = rate * units / units[:, None], vectors * units
        values, own = (x.numpy() for x in torch.linalg.eig(torch.from_numpy(rate)))
        balanced = own / np.linalg.norm(own, axis=2, keepdims=True).clip(min=1e-100)
        if _in_torch(torch.linalg.cond, balanced).max() < _CONDITION:
            inverse = _in_torch(torch.linalg.inv, own)
            self.rate, vectors, tests, down = (
                values[..., None, None],
                chained(vectors, own),
                chained(inverse, tests),
                chained(inverse, down),
            )
        else:
            self.rate = rate[:, None]
        self._up, self._down, self._test = _dense(vectors), _dense(down), _dense(tests)
        self._lift = CachedArray(admissible.lift.T)
        self._steady = CachedArray(
            -chained(tests, chained(linear, admissible.lift[..., None]))[..., 0].T
        )
        self._products = _Products(system, basis) if system.terms else None

    def _of_profiles(self, profiles: Sequence[Term], size: int) -> Array:
        basis, n = self.basis, self.basis.degrees
        matrices = np.zeros((len(basis.numbers), size, n, size, n), complex)
        nodes, analysis = basis.quadrature(2 * n)
        for row, order, expr in profiles:
            ((symbol, jet),) = jets(expr).items()
            profile = on_mesh(expr.diff(symbol), basis.mesh(nodes, (1,) * len(basis.sizes))).ravel()
            inner = analysis @ (profile[:, None] * basis.values(nodes, jet.order[basis.normal]))
            across = (basis.derivative(order[basis.normal], 2 * n) @ inner)[:n]
            along = basis.symbol(order) * basis.symbol(jet.order)
            matrices[:, row, :, jet.channel] += along[:, None, None] * across
        return matrices.reshape(len(matrices), size * n, -1)

    def encode(self, state: Tensor, increment: bool = False) -> Tensor:
        modes = self.basis.forward(state).flatten(1, 2)
        return self._down(modes if increment else modes - self._lift.like(modes))

    def _coefficients(self, modes: Tensor, increment: bool = False) -> Tensor:
        found = self._up(modes, None if increment else self._lift.like(modes))
        return torch.unflatten(found, 1, (-1, self.basis.degrees))

    def decode(self, modes: Tensor, increment: bool = False) -> Tensor:
        return self.basis.backward(self._coefficients(modes, increment))

    def forcing(self, modes: Tensor) -> Tensor:
        steady = self._steady.like(modes)
        if self._products is None:
            return steady.expand_as(modes)
        return self._test(self._products(self._coefficients(modes)).flatten(1, 2), steady)


class _Products:
    """The right-hand side's terms: jets to a dealiased grid, pointwise products, and back."""

    def __init__(self, system: System, basis: Basis) -> None:
        self.basis, terms, normal = basis, system.terms, basis.normal
        ratio = (max(system.degree, 1) + 1) / 2
        nodes, analysis = basis.quadrature(int(np.ceil(ratio * basis.degrees)))
        sizes = tuple(fast_size(ratio * n) for n in basis.sizes)
        self._rings = Rings(basis.numbers, sizes)
        self._pointwise = Pointwise(terms, basis.mesh(nodes, sizes))
        wanted = list(self._pointwise.jets.values())
        self._channels = CachedArray([jet.channel for jet in wanted])
        self._inner = CachedArray([basis.values(nodes, jet.order[normal]) for jet in wanted])
        self._inner_symbols = CachedArray([basis.symbol(jet.order)[None] for jet in wanted])
        self._outer = CachedArray(
            [
                (basis.derivative(t.order[normal], len(nodes)) @ analysis)[: basis.degrees]
                for t in terms
            ]
        )
        self._outer_symbols = CachedArray([basis.symbol(term.order)[None] for term in terms])
        plain = [t.row for t in terms] == list(range(system.size)) and not any(
            any(t.order) for t in terms
        )
        self._rows = None if plain else CachedArray([term.row for term in terms])

    def __call__(self, modes: Tensor) -> Tensor:
        values: Iterable[Tensor] = ()
        dim = self.basis.normal + 2
        if self._pointwise.jets:
            inner = modes.index_select(1, self._channels.like(modes)) * self._inner_symbols.like(
                modes
            )
            values = self._rings.values(times_real(self._inner, inner)).movedim(2, dim).unbind(1)
        products = torch.stack(
            [p.movedim(dim - 1, 1) for p in self._pointwise(values, modes.real)], 1
        )
        terms = times_real(self._outer, self._rings.modes(products))
        if self._rows is None:
            return terms
        terms = terms * self._outer_symbols.like(modes)
        return torch.zeros_like(modes).index_add_(1, self._rows.like(modes), terms)
