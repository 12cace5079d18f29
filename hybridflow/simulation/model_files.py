"""A trained model in a file, and the checks that it is loaded into what it was trained for."""

import functools
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor

from hybridflow.errors import InputError, warn
from hybridflow.io import tensor_files
from hybridflow.io.migrations import upgrade
from hybridflow.io.migrations.phases import frequencies
from hybridflow.io.records import Report, SavedModel
from hybridflow.io.safe_writes import refuse_existing
from hybridflow.method.snapshots import has_own_module, snapshot
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.problem import Problem
from hybridflow.simulation import other_domains
from hybridflow.simulation.parts import ModelParts
from hybridflow.support.channels import channel_count
from hybridflow.timestepping.timed_state import TimedState

_ROUND_OFF = 1e-9  # of a field's largest value: how far two computations of it may differ


def save(parts: ModelParts, path: Path, overwrite: bool) -> None:
    """Write a model to `path`, with all of its problem that is data and not code."""
    refuse_existing(path, overwrite, parts.decomp)
    initial = parts.read_states()
    saved: SavedModel = {
        "identity": parts.identity(),
        "dtype": str(parts.dtype).removeprefix("torch."),
        "initial": initial.values,
        "corrector": snapshot(parts.stepper),
        "report": parts.report,
        "start": initial.time,
        "spacings": other_domains.spacings(parts.problem),
    }
    if (coefficients := parts.problem.coefficients()) is not None:
        saved["coefficients"] = coefficients
    stepper = parts.stepper
    if lifted := parts.problem.stored(
        [stepper.prior.points, stepper.on_working_grid().space.points]
    ):
        saved["lifted"] = lifted
    if isinstance(problem := parts.problem, Problem):
        arrays = {n: blocks.local_block(parts.decomp, x, x.ndim) for n, x in problem.arrays.items()}
        saved["arrays"] = {
            n: tensor_files.Spread(torch.tensor(x)[None, None]) for n, x in arrays.items()
        }
        saved["tables"] = {
            name: {"table": torch.from_numpy(table.rows), "beyond": table.beyond}
            for name, table in problem.tables.items()
        }
        saved["masks"] = {name: torch.from_numpy(a) for name, a in problem.solids.masks.items()}
        saved["outputs"] = dict(problem.outputs)
        if problem.initial_texts is not None:
            written = {n: x for n, x in problem.named.written.items() if isinstance(x, str)}
            saved["texts"] = {"initial": problem.initial_texts, "parameters": written}
    tensor_files.write(
        parts.decomp, path, "model", {**saved, "initial": tensor_files.Spread(saved["initial"])}
    )


def _differ(decomp: Decomposition, then: Tensor, now: Tensor) -> bool:
    """Whether a stored field and a present one differ by more than round-off."""
    if decomp.anywhere(then.shape != now.shape):
        return True
    return bool(decomp.largest((then - now).abs()) > _ROUND_OFF * decomp.largest(then.abs()))


def upgraded(parts: ModelParts, saved: Any) -> Any:
    """Migrate the contents of a model file or a training checkpoint to the current format."""
    problem = parts.problem
    return upgrade.tree(saved, channel_count(problem.state_fields), frequencies(problem.timeline))


def needs_whole_fields(saved: SavedModel) -> bool:
    """Whether a saved model's corrector needs the whole grid on one MPI rank.

    That holds if it has a linear path, which applies a fitted matrix to each spectral mode.
    """
    design = saved["corrector"] and saved["corrector"]["design"]
    return bool(design and design["linear"])


def restore(parts: ModelParts, saved: SavedModel, path: Path) -> Report:
    """Load the corrector of the `saved` model file into `parts`, and return its training report.

    Raises `InputError` if it was trained for another problem, prior or step. Its domain may have
    had another size.
    """
    if has_own_module(saved["corrector"]) and parts.users_corrector is None:
        raise InputError(f"{path} holds the weights of your own corrector. Pass corrector=.")
    identity, remedy = saved["identity"], "Train a model for this set-up."
    substeps = identity["prior"].get("substeps")
    if is_moved := other_domains.is_elsewhere(saved, here := parts.identity(substeps)):
        saved = other_domains.moved(saved, here, parts.problem, path)
    else:
        tensor_files.require_same(path, identity, here, remedy)
    parts.as_stored, saved = saved["corrector"], cast(SavedModel, upgraded(parts, saved))
    try:
        parts.restore(saved["report"], saved["corrector"], substeps)
    except RuntimeError as error:
        if "state_dict" not in str(error):
            raise
        raise InputError(
            f"The weights in {path} do not fit this network. It must be the same module, and see "
            f"as many solids and coefficients that vary. {error}"
        ) from None
    if isinstance(parts.problem, Problem) and (flaw := parts.problem.flaw()):
        warn(
            f"The results of {path} are wrong: it uses a series, and {flaw}. It runs as it did. "
            "Train it again with the finite-difference backend, which takes the flux form."
        )
    if is_moved or (coefficients := parts.problem.coefficients()) is None:
        return saved["report"]
    differ = functools.partial(_differ, parts.decomp)
    if any(map(differ, saved.get("coefficients", ()), coefficients)):
        warn(
            f"A coefficient or forcing field of your Dedalus problem is not the one that {path} "
            "was trained with. Seed any noise in it, or train again."
        )
    parts.initial = TimedState(saved["initial"], saved["start"])
    if any(map(differ, parts.read_states().values[0], parts.problem.initial_state()[0])):
        warn(
            f"Your function sets another initial state than the one in {path}. The model starts "
            "from the saved one. For the other, pass initial=model.problem.initial_state()."
        )
    return saved["report"]
