"""Collects the operations of a lifted expression, and orders them into a `LiftedProgram`.

Equal operations are done once. A chain of linear operators on coefficients becomes one sparse
matrix, constant factors move into such matrices, and fields with the same bases that are ready at
the same time share one transform.
"""

import collections
import functools
import zlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from scipy import sparse

from hybridflow.backends.dedalus.spectra import Spectrum, Transforms
from hybridflow.backends.lifted.operations import Channels, Combination, Join, Sum
from hybridflow.backends.lifted.program import Instruction, LiftedProgram, Varies
from hybridflow.backends.lifted.sparse import Sparse
from hybridflow.parallel.decomposition import Decomposition

_Form = dict[int, Any]  # a sum of sparse matrices times instructions' values, by their numbers


@dataclass(eq=False)
class Node:
    """A value that an `operation` makes of its `sources`.

    The operation is a callable, a list of sparse matrices for a linear combination of coefficients,
    the `Spectrum` of a transform, or None for an input.

    Attributes:
        size: The number of its coefficients, or None if it lies on the grid.
        depth: The most transforms that lie between it and an input.
    """

    operation: Any
    sources: Sequence["Node"]
    size: int | None
    varies: Varies
    depth: int = 0


class GraphValue(NamedTuple):
    """A `node` times a real `factor`."""

    node: Node
    factor: float = 1.0


class OperationGraph:
    """The operations so far. All `ranks` must make the same calls."""

    def __init__(self, transforms: Transforms, ranks: Decomposition) -> None:
        self._transforms, self._ranks = transforms, ranks
        self._inputs: list[Node] = []
        self._nodes: dict[Hashable, Node] = {}
        self._groups = collections.defaultdict[Hashable, list[Node]](list)

    def input(self, varies: Varies, size: int | None = None) -> GraphValue:
        """Add an input: so many coefficients, or values on the grid if `size` is None."""
        self._inputs.append(Node(None, (), size, varies))
        return GraphValue(self._inputs[-1])

    def apply(
        self, operation: Any, key: Hashable, nodes: Sequence[Node], size: int | None = None
    ) -> Node:
        """Add `operation(*nodes)`, unless one with the same `key` has been applied to them."""
        if (key, *nodes) not in self._nodes:
            depth = max(x.depth for x in nodes) + isinstance(operation, Spectrum)
            node = Node(operation, nodes, size, max(x.varies for x in nodes), depth)
            self._nodes[key, *nodes] = node
            if isinstance(operation, Spectrum):
                self._groups[_group_of(node)].append(node)
        return self._nodes[key, *nodes]

    def linear(self, matrices: Sequence[Any], values: Sequence[GraphValue]) -> GraphValue:
        """Add the sum of CSR `matrices` times as many `values`, which are coefficients."""
        factor = values[0].factor or 1.0
        matrices = [matrix * (x.factor / factor) for matrix, x in zip(matrices, values)]
        parts = (part for x in matrices for part in (x.data, x.indices, x.indptr))
        sums = [zlib.crc32(part.tobytes(), self._ranks.rank) for part in parts]
        key = tuple(self._ranks.total(x) for x in sums)  # All ranks must find the same ones equal.
        return GraphValue(
            self.apply(matrices, key, [x.node for x in values], matrices[0].shape[0]), factor
        )

    def sum(self, values: Sequence[GraphValue]) -> GraphValue:
        """Add the sum of `values`, which all are coefficients or all lie on the grid."""
        if (size := values[0].node.size) is not None:
            return self.linear([sparse.identity(size, format="csr")] * len(values), values)
        factor = values[0].factor or 1.0
        weights = tuple(x.factor / factor for x in values)
        return GraphValue(self.apply(Sum(weights), weights, [x.node for x in values]), factor)

    def plain(self, value: GraphValue) -> Node:
        """Return the node of a `value` on the grid, with its factor multiplied in."""
        node, factor = value
        return node if factor == 1 else self.apply(Sum([factor]), (factor,), [node])

    def transformed(self, value: GraphValue, spectrum: Spectrum) -> GraphValue:
        """Add the transform of a field's coefficients to the grid, or of its grid values back."""
        size = spectrum.channels * spectrum.sines[0].size if value.node.size is None else None
        return GraphValue(
            self.apply(spectrum, (spectrum.key, spectrum.components), [value.node], size),
            value.factor,
        )

    def program(self, outputs: Sequence[GraphValue]) -> LiftedProgram:
        """Return the program that computes `outputs` from all inputs, in the order of those."""
        nodes = [self.plain(x) if x.node.size is None else x.node for x in outputs]
        writer = _Writer(self._transforms, self._groups, self._inputs)
        numbers = [
            writer.number(node)
            if node.size is None
            else writer.combination([(x.factor, node)], node.varies)
            for node, x in zip(nodes, outputs)
        ]
        return LiftedProgram(writer.instructions, numbers)


def _group_of(node: Node) -> Hashable:
    """A key that is the same for transforms that can be done as one."""
    return node.operation.key, node.size is None, node.depth, node.varies


class _Writer:
    """Writes the instructions that nodes need, each once and after those of its sources."""

    def __init__(
        self, transforms: Transforms, groups: dict[Hashable, list[Node]], inputs: Sequence[Node]
    ) -> None:
        self._transforms, self._groups = transforms, groups
        self.instructions: list[Instruction] = []
        self._numbers = {node: self._write(None, [], node.varies) for node in inputs}
        self._forms: dict[Node, _Form] = {}

    def _write(self, operation: Callable[..., Any] | None, sources: list[int], varies: int) -> int:
        self.instructions.append(Instruction(operation, sources, int(varies)))
        return len(self.instructions) - 1

    def number(self, node: Node) -> int:
        """The number of the instruction that gives a node which is no linear combination."""
        if node not in self._numbers and isinstance(node.operation, Spectrum):
            self._to_grid(self._groups[_group_of(node)])
        elif node not in self._numbers:
            self._numbers[node] = self._write(
                node.operation, list(map(self.number, node.sources)), node.varies
            )
        return self._numbers[node]

    def _form(self, node: Node) -> _Form:
        """Express a node's coefficients by the values of instructions."""
        if node not in self._forms and isinstance(node.operation, Spectrum):
            self._to_modes(self._groups[_group_of(node)])
        elif node not in self._forms and isinstance(node.operation, list):
            self._forms[node] = self._summed(list(zip(node.operation, node.sources)))
        elif node not in self._forms:
            self._forms[node] = {self.number(node): sparse.identity(node.size, format="csr")}
        return self._forms[node]

    def _summed(self, terms: Sequence[tuple[Any, Node]]) -> _Form:
        """The form of a sum of nodes, each times a number or a sparse matrix."""
        parts = collections.defaultdict[int, list[Any]](list)
        for weight, node in terms:
            for number, matrix in self._form(node).items():
                parts[number].append(weight * matrix)
        return {number: functools.reduce(lambda a, b: a + b, x) for number, x in parts.items()}

    def combination(self, terms: Sequence[tuple[Any, Node]], varies: int) -> int:
        """Write a sum of nodes' coefficients, each times a number or a sparse matrix."""
        form = self._summed(terms)
        for matrix in form.values():
            matrix.eliminate_zeros()
            matrix.sort_indices()
        return self._write(Combination(list(map(Sparse, form.values()))), list(form), varies)

    def _to_grid(self, nodes: Sequence[Node]) -> None:
        transform, matrices = self._transforms([x.operation for x in nodes], True)
        varies, start = nodes[0].varies, 0
        packed = self.combination(
            [(x, node.sources[0]) for x, node in zip(matrices, nodes)], varies
        )
        joint = self._write(transform, [packed], varies)
        for node in nodes:
            channels = Channels(start, start := start + node.operation.channels)
            self._numbers[node] = (
                joint if len(nodes) == 1 else self._write(channels, [joint], varies)
            )

    def _to_modes(self, nodes: Sequence[Node]) -> None:
        transform, matrices = self._transforms([x.operation for x in nodes], False)
        join, varies = Join(self._transforms.grid_shape(nodes[0].operation)), nodes[0].varies
        joint = self._write(join, [self.number(x.sources[0]) for x in nodes], varies)
        packed = self._write(transform, [joint], varies)
        self._forms |= {node: {packed: matrix} for node, matrix in zip(nodes, matrices)}
