"""The parameters of a differentiable run as tensors, and a model that is discretised for them."""

import dataclasses
import functools
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from hybridflow.errors import InputError
from hybridflow.problem.data.coefficients import is_data, read_data
from hybridflow.problem.equations.tables import Table
from hybridflow.problem.parameters import is_number
from hybridflow.problem.problem import Problem
from hybridflow.simulation.courses import Course
from hybridflow.simulation.members import Member
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.precision import widest_dtype
from hybridflow.simulation.variants import (
    takes_inputs,
    traced,
    variant,
    varied_problem,
)

Results = dict[str, Tensor]
NEAR = 0.01  # A discretised model is reused for parameter values within this share of its own.


def _as_input(problem: Problem, name: str, value: Any) -> Tensor | None:
    """A parameter's value as a float64 tensor on the host, or None for text or a complex number.

    A number has the shape `(1,)`, a field that of the target grid, and a table `(row, 2)`.
    """
    if is_number(value):
        return torch.as_tensor(value, dtype=torch.float64).cpu().reshape(1)
    if name in problem.tables:
        rows = problem.named.replaced({name: value}).tables[name].rows  # It checks them.
        given = value.tensor if isinstance(value, Table) else problem.named.rows(name, value)
        if not isinstance(given, Tensor):
            return torch.tensor(rows)
        return (given if given[0, 0] < given[-1, 0] else given.flip(0)).cpu().double()
    if not is_data(value):
        return None
    field = torch.tensor(read_data(name, value, problem.domain))
    return value.cpu().double().reshape(field.shape) if isinstance(value, Tensor) else field


def are_near(problem: Any, tensors: Results, reference: Results, share: float = NEAR) -> bool:
    """Whether each of the parameters' `tensors` is within about a `share` of its `reference`."""
    if tensors.keys() != reference.keys():
        return False
    for name, then in reference.items():
        slack = share * (then.abs() + share * (then.abs().max() or 1))
        if name in getattr(problem, "tables", ()):
            slack[:, 0] *= 1e-3  # Steps land on the reference's rows.
        if then.shape != tensors[name].shape or ((tensors[name] - then).abs() > slack).any():
            return False
    return True


class RunValues(NamedTuple):
    """The parameters of one run: as they were `given`, and the numerical ones as `tensors`."""

    given: Member
    tensors: Results

    @classmethod
    def of(cls, model: ModelParts, given: Member) -> "RunValues":
        """Read the values that a user has `given` for the parameters of `model`."""
        problem = model.prior.problem
        read = (
            functools.partial(_as_input, problem)
            if isinstance(problem, Problem)
            else problem.as_input
        )
        inputs = {name: read(name, value) for name, value in given.items()}
        tensors = {name: x for name, x in inputs.items() if x is not None}
        if not all(x.isfinite().all() for x in tensors.values()):
            raise InputError("There is NaN or infinity in the parameters.")
        return cls(given, tensors)

    @property
    def texts(self) -> Member:
        """The values that are not numerical, such as "1/Re"."""
        return {name: x for name, x in self.given.items() if name not in self.tensors}

    def detached(self) -> "RunValues":
        """A copy with no gradients, which later changes of the tensors leave as it is."""
        return self._replace(tensors={n: x.detach().clone() for n, x in self.tensors.items()})

    def plain(self, problem: Any) -> Member:
        """The values in the forms that the `problem` takes."""
        tensors = self.detached().tensors.items()
        if not isinstance(problem, Problem):
            return dict(tensors)
        return self.given | {n: _plain(problem, n, x, self.given[n]) for n, x in tensors}


class SetUp:
    """A copy of the model of a `course`, discretised for one set of parameter `values`.

    The parameters are kept symbolic where the solver allows, so that gradients reach them and
    nearby values can reuse the copy. It has the most precise dtype that its prior takes. `problem`
    is a rewritten one to take the place of the model's.
    """

    def __init__(self, course: Course, values: RunValues, problem: Problem | None = None) -> None:
        model, self.values = course.schedule.parts, values.detached()
        if isinstance(model.prior.problem, Problem):
            symbolic = values.tensors if takes_inputs(model) else ()
            varied = varied_problem(model, values.plain(model.problem), symbolic, problem)
            self.parts = variant(model, varied, widest_dtype(model))
        else:
            self.parts = traced(model, self.values.tensors)
        self.course = dataclasses.replace(
            course, schedule=dataclasses.replace(course.schedule, parts=self.parts)
        )
        self.problem, self.inputs = self.parts.problem, self.parts.problem.inputs
        if corrector := self.parts.stepper.corrector:
            corrector.to(self.parts.dtype).requires_grad_(False)  # Float32 drowns a perturbation.

    def serves(self, values: RunValues) -> bool:
        """Whether this copy can be reused for other `values` of the parameters.

        Those that the discretisation keeps symbolic may differ by about 1%. All others may not.
        """
        then, now = self.values.tensors, values.tensors
        if values.texts != self.values.texts or not are_near(self.problem, now, then):
            return False
        follows = now and cast(Problem, self.problem).space.follows_inputs
        free = self.inputs.reference if follows else ()
        return all(name in free or torch.equal(x, now[name]) for name, x in then.items())


def _plain(problem: Problem, name: str, tensor: Tensor, given: Any) -> Any:
    """Convert a parameter's `tensor` to what `Problem` takes: a `Table`, a float or an array.

    `given` is the value as the user passed it, which decides between a float and an array.
    """
    if name in problem.tables:
        table = given if isinstance(given, Table) else problem.tables[name]
        return Table(tensor.numpy(), table.beyond)
    return tensor.item() if is_number(given) else tensor.numpy()
