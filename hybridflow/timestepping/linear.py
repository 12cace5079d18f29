"""The stiff linear part of `M dt(y) + L y = F`: products, implicit solves and exponential steps."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from hybridflow.support.tensors import Values, multiply_add
from hybridflow.support.types import Array
from hybridflow.timestepping.mode_matrices import ModeMatrix, phi_functions

Map = Callable[[Values], Values]
Flow = Callable[[Sequence[Values]], Values]  # from the start and the forcing's values to the change

# For a forcing with so many equally spaced values in a step: each one's weights of phi_1, phi_2...
WEIGHTS = {0: [], 1: [[1]], 2: [[1, -1], [0, 1]], 3: [[1, -3, 4], [0, 4, -8], [0, -1, 4]]}
_RADAU_NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])
_CACHED_ENTRIES = 2**21  # in all the flows that are kept beyond the least number: about 100 MB


def responses(rate: Values, size: float, count: int) -> list[Values]:
    """The matrices that give the exact change of `dt(y) + rate y = F` in a step of `size`.

    The first, `exp(-size rate) - 1`, multiplies `y`. The others multiply `count` equally spaced
    values of a polynomial F. Each has the shape of `rate`, which is `(..., n, n)`.
    """
    growth, *phis = phi_functions(-size * rate, max(count, 1))
    mixes = (sum(w * phi for w, phi in zip(row, phis)) for row in WEIGHTS[count])
    return [growth, *(size * mix for mix in mixes)]


def combined(total: Values, terms: Iterable[Values], weights: Iterable[float], h: float) -> Values:
    """The linear combination `total + h*sum(weights*terms)`. A `total` of None is zero."""
    for term, weight in zip(terms, weights):
        total = multiply_add(total, term, h * float(weight)) if weight else total
    return total


class LinearPart(ABC):
    """The operators M and L of `M dt(y) + L y = F`, for implicit and exponential integrators.

    `solver(h)` is the function that solves `(M + h L) y = b` for `y`, and `change` takes an
    exponential step. Both cache their set-up for recent step sizes. The caches are sized by the
    number of `entries` of L, but keep at `least` so many exponential steps. The default suffices
    for a residual.
    """

    _skips_zeros = False  # whether `_flow` takes None for a value of F

    def __init__(self, entries: int, least: int = 16) -> None:
        kept = min(_CACHED_ENTRIES // max(entries, 1), 128)
        self._flows: Callable[..., Flow] = functools.lru_cache(max(kept, least))(self._flow)
        self.solver: Callable[[complex], Map] = functools.lru_cache(max(kept // 8, 3))(self._solver)

    @abstractmethod
    def __call__(self, y: Values) -> Values:
        """Apply the linear operator of `M dt(y) + L y = F`: return `L y`, in the shape of `y`."""

    def mass(self, y: Values) -> Values:
        """Apply the mass matrix of `M dt(y) + L y = F`: return `M y`, in the shape of `y`."""
        return y

    @abstractmethod
    def _solver(self, size: complex) -> Map:
        """The function that solves `(M + size L) y = b` for `y`."""

    def change(self, size: float, start: Values, forcing: Sequence[Values] = ()) -> Values:
        """The change of `y` under `M dt(y) + L y = F` in a step of `size` from `start`.

        F is zero, one constant, the line through two values at the ends of the step, or the
        parabola through three at its start, middle and end. A `start` of None is zero, and so is
        a value at either end of the parabola.
        """
        if len(forcing) == 3 and not self._skips_zeros:
            forcing = [0 * forcing[1] if value is None else value for value in forcing]
        return self._flows(size, len(forcing))([start, *forcing])

    def _flow(self, size: float, count: int) -> Flow:
        """The propagator of `M dt(y) + L y = F` over a step of `size`, with F a polynomial in time.

        It takes `[start, *forcing]`, with `count` equally spaced values of F, to the change of `y`.
        This default is one step of three-stage Radau IIA, which needs only solves. `y` is real.
        """
        powers = np.vander(_RADAU_NODES, 4, increasing=True)
        tableau = (powers[:, 1:] / [1, 2, 3]) @ np.linalg.inv(powers[:, :3])
        # In the tableau's eigenbasis the stages decouple: a real solve and a conjugate pair.
        values, vectors = np.linalg.eig(tableau)
        mixes = (size * values * vectors[-1])[:, None] * np.linalg.inv(vectors)
        shares = np.vander(_RADAU_NODES, count) @ np.linalg.inv(np.vander(np.linspace(0, 1, count)))
        weights = np.column_stack([-mixes.sum(axis=1), mixes @ shares])
        _, middle, upper = np.argsort(values.imag)
        real, solver = self.solver(size * values[middle].real), functools.cache(self.solver)

        def flow(inputs: Sequence[Values]) -> Values:
            start, *forcing = inputs
            rates = [0 * forcing[0] if start is None else self(start), *forcing]
            mixes = weights[middle].real, 2 * weights[upper].real, 2 * weights[upper].imag
            first, *pair = (combined(0 * rates[0], rates, mix, 1) for mix in mixes)
            return real(first) + solver(size * values[upper])(pair[0] + 1j * pair[1]).real

        return flow


class _Zero(LinearPart):
    """The linear part of `dt(y) = F`, with L = 0. Its exponential step is a quadrature of F."""

    def __call__(self, y: Values) -> Values:
        return 0 * y

    def _solver(self, size: complex) -> Map:
        return lambda right: right

    def _flow(self, size: float, count: int) -> Flow:
        weights = [weight.item() for weight in responses(np.zeros((1, 1)), 1, count)[1:]]
        return lambda inputs: combined(None, inputs[1:], weights, size) if count else 0 * inputs[0]


NO_LINEAR_PART = _Zero(1)


class ModalLinear(LinearPart):
    """The operator L of `dt(y) + L y = F` in a spectral basis, with one matrix for each mode.

    `rate` holds the matrices as `(*modes, blocks, n, n)`. Steps with a polynomial F are exact, by
    the phi functions of exponential integrators.
    """

    _skips_zeros = True

    def __init__(self, rate: Array, least: int = 16) -> None:
        super().__init__(rate.size, least)
        self.rate = rate
        self._present: Callable[[], Values] = lambda: rate  # A subclass may let L vary.
        self._matrix: Callable[[], Map] = functools.cache(lambda: ModeMatrix(rate))

    def __call__(self, y: Values) -> Values:
        return self._matrix()(y)

    def _solver(self, size: complex) -> Map:
        return ModeMatrix(np.linalg.inv(np.eye(self.rate.shape[-1]) + size * self.rate))

    @functools.cached_property
    def _distinct(self) -> tuple[Array, Array]:
        """The distinct rates `(rate, 1, 1)` of a diagonal L, and the index of each mode's own.

        The index is `(*modes, channel)`, with one channel for all if they have the same rates.
        """
        rates = self.rate[..., 0, 0]
        rates = rates[..., :1] if (rates == rates[..., :1]).all() else rates
        values, index = np.unique(rates if rates.imag.any() else rates.real, return_inverse=True)
        return values[:, None, None], index.reshape(rates.shape)

    def _flow(self, size: float, count: int) -> Flow:
        if (rate := self._present()) is self.rate and rate.shape[-1] == 1:
            values, index = self._distinct
            matrices = [ModeMatrix(x[index]) for x in responses(values, size, count)]
        else:
            matrices = list(map(ModeMatrix, responses(rate, size, count)))

        def flow(inputs: Sequence[Values]) -> Values:
            total = None
            for matrix, value in zip(matrices, inputs):
                total = total if value is None else matrix(value, total)
            return total

        return flow
