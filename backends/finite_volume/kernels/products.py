"""Compiled products `result = added + A x` with a sparse matrix A, in vector instructions.

A is stored as short diagonals. Each crosses a *slice* of `width` consecutive rows, and so meets
`width` consecutive entries of x. Any matrix can be stored so, and that of a stencil leaves few
gaps. With a width of 1 this is the CSR format.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hybridflow.backends.finite_volume.kernels import machine
from hybridflow.backends.finite_volume.kernels.compiled import CallTable
from hybridflow.support.types import Array

WIDTH = 8  # rows in a slice: a cache line of float64
_ARRAYS = "ends", "columns", "values", "x", "added", "result"
# A zero of the matrix counts as absent, so that it hides an entry of x which is not finite.
_PRODUCT = """define void @run(ptr %arrays, i64 %count, ptr %extra) nounwind {{
entry: {pointers}
  br label %slice
slice:
  %i = phi i64 [0, %entry], [%next, %store]
  %first = phi i64 [0, %entry], [%k, %store]
  %end.at = getelementptr i64, ptr %ends, i64 %i
  %end = load i64, ptr %end.at
  %added.at = getelementptr {vector}, ptr %added, i64 %i
  %start = load {vector}, ptr %added.at, align 8
  br label %test
test:
  %k = phi i64 [%first, %slice], [%k.next, %diagonal]
  %sum = phi {vector} [%start, %slice], [%sum.next, %diagonal]
  %goes.on = icmp slt i64 %k, %end
  br i1 %goes.on, label %diagonal, label %store
diagonal:
  %column.at = getelementptr i32, ptr %columns, i64 %k
  %column = load i32, ptr %column.at
  %x.at = getelementptr double, ptr %x, i32 %column
  %factor = load {vector}, ptr %x.at, align 8
  %value.at = getelementptr {vector}, ptr %values, i64 %k
  %value = load {vector}, ptr %value.at, align 8
  %present = fcmp une {vector} %value, zeroinitializer
  %used = select <{width} x i1> %present, {vector} %factor, {vector} zeroinitializer
  %product = fmul {vector} %value, %used
  %sum.next = fadd {vector} %sum, %product
  %k.next = add i64 %k, 1
  br label %test
store:
  %result.at = getelementptr {vector}, ptr %result, i64 %i
  store {vector} %sum, ptr %result.at, align 8
  %next = add i64 %i, 1
  %more = icmp slt i64 %next, %count
  br i1 %more, label %slice, label %done
done: ret void
}}"""
_POINTERS = "".join(
    f"\n%s{k} = getelementptr ptr, ptr %arrays, i64 {k}\n%{name} = load ptr, ptr %s{k}"
    for k, name in enumerate(_ARRAYS)
)


class ProductCall(NamedTuple):
    """A call of the compiled `loop` at that address, on `arrays`, for `count` cells or slices."""

    loop: int
    arrays: Sequence[Array]
    count: int  # type: ignore[assignment]


class Calls:
    """Compiled calls that `run` makes in turn. It keeps their arrays alive."""

    def __init__(self, calls: Sequence[ProductCall]) -> None:
        self._calls = calls
        rows = [(x.loop, [[a.ctypes.data for a in x.arrays]], x.count) for x in calls if x.count]
        self._table = CallTable(rows) if rows else None

    def run(self) -> None:
        """Make the calls, without Python's lock."""
        if self._table:
            self._table.run()


def distinct(keys: Array) -> tuple[Array, Array]:
    """The sorted distinct `keys`, and each key's index among them, as from `numpy.unique`.

    A merge sort makes it quicker than that for the nearly sorted positions of a matrix's entries.
    """
    order = keys.argsort(kind="stable")
    keys, is_new, indices = keys[order], np.ones(len(keys), bool), np.empty_like(order)
    is_new[1:] = keys[1:] != keys[:-1]
    indices[order] = is_new.cumsum() - 1
    return keys[is_new], indices


def vector(size: int) -> Array:
    """A vector of zeros with spare memory at both ends, which a `SparseProduct` may touch."""
    return np.zeros(size + 2 * WIDTH)[WIDTH:-WIDTH]


class SparseProduct:
    """The compiled product with sparse matrices of `height` rows that share one pattern.

    Their entries are at `rows` and `columns`, each at most once. A `width` of 1 suits a matrix
    whose entries do not lie on diagonals.
    """

    def __init__(self, rows: Array, columns: Array, height: int, width: int = WIDTH) -> None:
        slices, span = rows.astype(int) // width, int(columns.max(initial=0)) + 2 * width
        lanes = rows - slices * width
        diagonals, numbers = distinct(slices * span + (columns - lanes + width))
        self._slots, self._size = numbers * width + lanes, len(diagonals) * width
        self._ends = diagonals.searchsorted(span * np.arange(1, -(-height // width) + 1))
        self._columns = (diagonals % span - width).astype(np.int32)
        text = _PRODUCT.format(pointers=_POINTERS, vector=f"<{width} x double>", width=width)
        self._loop = machine._loaded(text)[0]

    def packed(self, values: Array) -> Array:
        """Arrange the entries of a matrix, given in the order of the pattern, as `call` needs."""
        packed = np.zeros(self._size)
        packed[self._slots] = values
        return packed

    def call(self, packed: Array, x: Array, added: Array, result: Array) -> ProductCall:
        """The call that sets `result = added + A x`, where A has the `packed` entries.

        The three vectors must come from `vector`. If `result` is `x`, each slice sees the new
        values of those before it, as in a Gauss-Seidel sweep.
        """
        arrays = self._ends, self._columns, packed, x, added, result
        return ProductCall(self._loop, arrays, len(self._ends))


def product(matrix: Any, x: Array, result: Array, added: Array | None = None) -> ProductCall:
    """The call that sets `result = added + matrix @ x`, for a SciPy CSR matrix and `vector`s."""
    matrix.sum_duplicates()
    height = matrix.shape[0]
    rows = np.arange(height).repeat(np.diff(matrix.indptr))
    compiled = SparseProduct(rows, matrix.indices, height)
    added = vector(height) if added is None else added
    return compiled.call(compiled.packed(matrix.data), x, added, result)
