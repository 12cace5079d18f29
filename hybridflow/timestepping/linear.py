"""The stiff linear part of a system: it applies L, solves with M + hL, and follows its flow."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from hybridflow.support.tensors import Values, multiply_add
from hybridflow.support.types import Array
from hybridflow.timestepping.mode_matrices import ModeMatrix, phi_functions

Map = Callable[[Values], Values]
Flow = Callable[[Sequence[Values]], Values]  # from the start and the forcing's values to the change

# Of phi_1, phi_2 and phi_3, for a forcing with so many values from end to end of the step.
WEIGHTS = {0: [], 1: [[1]], 2: [[1, -1], [0, 1]], 3: [[1, -3, 4], [0, 4, -8], [0, -1, 4]]}
_ROOT6 = 6**0.5
_RADAU_NODES = np.array([(4 - _ROOT6) / 10, (4 + _ROOT6) / 10, 1])


def responses(rate: Values, size: float, count: int) -> list[Values]:
    """The matrices by which a step multiplies its start, and each of `count` values of F."""
    growth, *phis = phi_functions(-size * rate, max(count, 1))
    mixes = (sum(w * phi for w, phi in zip(row, phis)) for row in WEIGHTS[count])
    return [growth, *(size * mix for mix in mixes)]


class LinearPart(ABC):
    """The left side of `M dt(y) + L y = F`. It keeps its set-up for the last few step sizes."""

    def __init__(self, entries: int, least: int = 16) -> None:
        """A residual with all its halvings needs the `least` flows. A small matrix keeps more."""
        kept = min(2**21 // max(entries, 1), 128)
        self._flows: Callable[[float, int], Flow] = functools.lru_cache(max(kept, least))(
            self._flow
        )
        self.solver: Callable[[complex], Map] = functools.lru_cache(max(kept // 8, 3))(self._solver)

    @abstractmethod
    def __call__(self, y: Values) -> Values:
        """`L y`."""

    def mass(self, y: Values) -> Values:
        return y

    @abstractmethod
    def _solver(self, size: complex) -> Map:
        """Solves `(M + size L) y = b`."""

    def change(self, size: float, start: Values, forcing: Sequence[Values] = ()) -> Values:
        """How far the linear problem moves in a step, from a `start` that may be None for zero.

        It is forced by nothing, by one constant, by the line through two values at the ends of the
        step, or by the parabola through three at its start, middle and end.
        """
        return self._flows(size, len(forcing))([start, *forcing])

    def _flow(self, size: float, count: int) -> Flow:
        """Where phi functions are out of reach: one step of three-stage Radau IIA, for arrays."""
        powers = np.vander(_RADAU_NODES, 4, increasing=True)
        tableau = (powers[:, 1:] / [1, 2, 3]) @ np.linalg.inv(powers[:, :3])
        # In the tableau's eigenbasis the stages decouple: a real solve and a conjugate pair.
        values, vectors = np.linalg.eig(tableau)
        mixes = (size * values * vectors[-1])[:, None] * np.linalg.inv(vectors)
        shares = np.vander(_RADAU_NODES, count) @ np.linalg.inv(np.vander(np.linspace(0, 1, count)))
        weights = np.column_stack([-mixes.sum(axis=1), mixes @ shares])
        lower, middle, upper = np.argsort(values.imag)
        real, solver = self.solver(size * values[middle].real), functools.cache(self.solver)

        def flow(inputs: Sequence[Values]) -> Values:
            start, *forcing = inputs
            rates = np.stack([0 * forcing[0] if start is None else self(start), *forcing])
            found, is_real = real(np.tensordot(weights[middle].real, rates, 1)), np.isrealobj(rates)
            for k in [upper] if is_real else [upper, lower]:
                part = solver(size * values[k])(np.tensordot(weights[k], rates, 1))
                found = found + (2 * part.real if is_real else part)
            return found

        return flow


class _Zero(LinearPart):
    def __call__(self, y: Values) -> Values:
        return 0 * y

    def _solver(self, size: complex) -> Map:
        return lambda right: right

    def _flow(self, size: float, count: int) -> Flow:
        weights = [float(weight[0, 0]) for weight in responses(np.zeros((1, 1)), size, count)[1:]]

        def flow(inputs: Sequence[Values]) -> Values:
            total = None if count else 0 * inputs[0]
            for value, weight in zip(inputs[1:], weights):
                total = multiply_add(total, value, weight)
            return total

        return flow


NO_LINEAR_PART = _Zero(1)


def summed_products(matrices: Sequence[Callable[[Values, Values], Values]]) -> Flow:
    """Each matrix adds its product with an input to a total."""

    def flow(inputs: Sequence[Values]) -> Values:
        total = None
        for matrix, value in zip(matrices, inputs):
            total = total if value is None else matrix(value, total)
        return total

    return flow


class ModalLinear(LinearPart):
    """One small matrix for each mode, or a diagonal. `rate` is L in block form."""

    def __init__(self, rate: Array, least: int = 16) -> None:
        super().__init__(rate.size, least)
        self.rate = rate
        self._matrix: Callable[[], Map] = functools.cache(lambda: ModeMatrix(rate))

    def __call__(self, y: Values) -> Values:
        return self._matrix()(y)

    def _solver(self, size: complex) -> Map:
        return ModeMatrix(np.linalg.inv(np.eye(self.rate.shape[-1]) + size * self.rate))

    def _flow(self, size: float, count: int) -> Flow:
        return summed_products(list(map(ModeMatrix, responses(self.rate, size, count))))
