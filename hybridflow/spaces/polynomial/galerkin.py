"""A system on one grid, in the polynomials that meet its wall conditions and constraints.

For each Fourier mode those are the columns of a matrix V. Testing with the same V removes the
pressure and needs no tau terms. In the eigenvectors of `V* L V` the linear part is diagonal.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow.equations.system import System, Term
from hybridflow.errors import InputError, UnsupportedError
from hybridflow.protocols import Array
from hybridflow.spaces.polynomial.basis import Basis
from hybridflow.spaces.polynomial.derived import Derived, balanced_inverse
from hybridflow.spaces.polynomial.terms import Products, assemble, wall_rows
from hybridflow.support.mode_matrices import ModeMatrix, chained
from hybridflow.support.tensors import CachedArray

_CONDITION = 3000  # of eigenvectors, past which float32 would suffer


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
        rows, values = wall_rows(basis, system.size, system.conditions)
        constraints = assemble(basis, len(system.rates), system.linear)[:, size:, :size]
        rows = np.concatenate([rows, constraints], axis=1)
        values = np.concatenate([values, np.zeros(constraints.shape[:2])], axis=1)
        # Channels that nothing ties together stay apart, since their units may differ.
        used = abs(rows).reshape(modes, rows.shape[1], system.size, n).max(axis=(0, 3)) > 0
        used = used[:, : system.phases.start]
        # A phase is one number, which moves the wall values that hold it.
        phases = np.zeros((modes, size, len(system.phases)), complex)
        phases[0, n * np.array(system.phases, int), range(len(system.phases))] = 1
        moved = phases.copy()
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
            if (driven := rows[0, own] @ phases[0] / norms[0, :, None]).any():
                moved[0, columns] = -np.linalg.pinv(matrix[0]) @ driven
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
        self.tests = np.concatenate([*blocks, phases], axis=2).conj().swapaxes(1, 2)
        blocks += [moved] * bool(system.frequencies)
        self.vectors = np.concatenate(blocks, axis=2)  # Some modes have fewer: those columns are 0.
        self.groups = np.repeat(np.arange(len(blocks)), [block.shape[2] for block in blocks])
        self._lift = CachedArray(self.lift.T)
        self._down, self._up = _dense(self.tests), _dense(self.vectors)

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
        tests, self.system = admissible.tests, system
        whole = assemble(basis, len(system.rates), system.linear, profiles)
        force = whole[:, :size, size:]
        if abs(chained(tests, force)).max(initial=0) > 1e-7 * abs(force).max(initial=0):
            raise UnsupportedError(
                f"{system.multipliers[0]} does work on the walls. Give the normal velocity there, "
                "or hand DedalusPrior a problem of your own."
            )
        linear = self._linear = whole[:, :size, :size]
        self._force = force
        if system.mass:
            mass = chained(tests, assemble(basis, system.size, system.whole_mass), vectors)
            tests = chained(_in_torch(torch.linalg.pinv, mass, rtol=1e-14), tests)
        rate = chained(tests, linear, vectors)
        units = _units(rate, admissible.groups)
        down, tests = admissible.tests / units[:, None], tests / units[:, None]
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
        self._derived = Derived(system, basis) if system.stages else None
        self._products = None
        if system.terms:
            self._products = Products(system.terms, range(system.size), system.degree, basis)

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
        return self._test(
            self._products(self.completed(self._coefficients(modes))).flatten(1, 2), steady
        )

    def completed(self, coefficients: Tensor) -> Tensor:
        """With the derived channels, if there are any."""
        return coefficients if self._derived is None else self._derived(coefficients)

    @functools.cached_property
    def _for_multipliers(self) -> list[ModeMatrix]:
        """The top two degrees are left out, since the walls take their place."""
        n = self.basis.degrees
        rows, columns = (np.arange(size) % n < n - 2 for size in self._force.shape[1:])
        inverse = balanced_inverse(self._force * rows[:, None] * columns, n)
        mass = assemble(self.basis, self.system.size, self.system.whole_mass)
        return [_dense(inverse), _dense(self._linear), _dense(mass), ModeMatrix(self.rate)]

    def multipliers(self, state: Tensor) -> Tensor:
        """Their coefficients: the force that the state's rate needs beside all the others."""
        inverse, linear, mass, rate = self._for_multipliers
        modes = self.encode(state)
        change = self._up(self.forcing(modes) - rate(modes))
        coefficients = self._coefficients(modes)
        missing = -mass(change) - linear(coefficients.flatten(1, 2))
        if self._products is not None:
            missing = missing + self._products(self.completed(coefficients)).flatten(1, 2)
        return torch.unflatten(inverse(missing), 1, (-1, self.basis.degrees))
