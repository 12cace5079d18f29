"""A trained model in a file, and the checks that it is loaded into what it was trained for."""

import functools
from pathlib import Path
from typing import Any, NotRequired, TypedDict, cast

import torch
from torch import Tensor

from hybridflow.backends.registry import as_stored, stored_prior, text_problem
from hybridflow.errors import InputError, warn
from hybridflow.io import tensor_files
from hybridflow.io.migrations import upgrade
from hybridflow.io.safe_writes import refuse_existing
from hybridflow.method.snapshots import Snapshot, revive, snapshot
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.equations.phases import frequencies
from hybridflow.problem.equations.tables import Table
from hybridflow.problem.problem import Problem
from hybridflow.protocols import Prior
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.records import Identity, Report
from hybridflow.support.channels import channel_count
from hybridflow.support.lazy import Mapped
from hybridflow.timestepping.timed_state import stamp_of, stamped


class Saved(TypedDict):
    identity: Identity
    dtype: str
    initial: Tensor
    corrector: Snapshot | None
    report: Report
    coefficients: NotRequired[list[Tensor]]  # of a user's own Dedalus problem, from version 2
    # The parameters that are data, from version 2. From version 3 they are shaped as states.
    arrays: NotRequired[dict[str, Any]]
    outputs: NotRequired[dict[str, str]]  # from version 2. A model does not depend on them.
    tables: NotRequired[dict[str, dict[str, Any]]]  # the arguments of each `Table`, from version 3
    masks: NotRequired[dict[str, Tensor]]  # of solids, from version 3
    texts: NotRequired[dict[str, Any]]  # of the initial state and the parameters, from version 3
    start: NotRequired[float]  # the time of `initial`, from version 3


def save(parts: ModelParts, path: Path, overwrite: bool) -> None:
    refuse_existing(path, overwrite, parts.decomp)
    saved: Saved = {
        "identity": parts.identity(),
        "dtype": str(parts.dtype).removeprefix("torch."),
        "initial": parts.initial_state(),
        "corrector": snapshot(parts.stepper),
        "report": parts.report,
    }
    saved["start"] = stamp_of(saved["initial"]) or 0.0
    if (coefficients := parts.problem.coefficients()) is not None:
        saved["coefficients"] = coefficients
    if problem := text_problem(parts.stepper.prior):
        own = {n: blocks.own(parts.decomp, x, x.ndim) for n, x in problem.arrays.items()}
        saved["arrays"] = {
            n: tensor_files.Spread(torch.tensor(x)[None, None]) for n, x in own.items()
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


def read(path: Path) -> Saved:
    return cast(Saved, tensor_files.read(path, "model"))


def prior_of(saved: Saved, path: Path, given: Prior | None) -> Prior:
    identity = saved["identity"]
    if given is not None:
        return as_stored(given, identity["problem"])
    if "domain" not in identity["problem"] or "substeps" not in identity["prior"]:
        raise InputError(
            f"{path} was trained with your own Dedalus problem or prior, and code is never "
            "stored. Load it in Python, with Hybrid.load(path, prior)."
        )
    solids = identity["problem"].get("solids", {}) | saved.get("masks", {})
    texts: dict[str, Any] = saved.get("texts", {"initial": None, "parameters": {}})
    parameters = identity["problem"]["parameters"] | texts["parameters"]
    dimension = len(identity["problem"]["domain"])
    arrays = {
        n: Mapped(x.view(x.shape[-dimension:]).numpy()) for n, x in saved.get("arrays", {}).items()
    }
    prior = stored_prior(
        identity["problem"]
        | {"outputs": saved.get("outputs"), "solids": solids, "parameters": parameters},
        identity["prior"],
        stamped(saved["initial"], saved.get("start", 0.0)),
        arrays | {name: Table(**x) for name, x in saved.get("tables", {}).items()},
    )
    cast(Problem, prior.problem).initial_texts = texts["initial"]
    return prior


def _differ(decomp: Decomposition, then: Tensor, now: Tensor) -> bool:
    if decomp.anywhere(then.shape != now.shape):
        return True
    return bool(decomp.largest((then - now).abs()) > 1e-9 * decomp.largest(then.abs()))


def upgraded(parts: ModelParts, saved: Any) -> Any:
    """A model or a checkpoint, as this release would have stored it."""
    problem = parts.problem
    return upgrade.tree(saved, channel_count(problem.state_fields), frequencies(problem.timeline))


def needs_whole_fields(saved: Saved) -> bool:
    design = saved["corrector"] and saved["corrector"]["design"]
    return bool(design and design["linear"])


def restore(parts: ModelParts, saved: Saved, path: Path) -> Report:
    """Gives `parts` the saved corrector, if it was trained for them, and returns its report."""
    if saved["corrector"] and not saved["corrector"]["design"] and parts.own is None:
        raise InputError(f"{path} holds the weights of your own corrector. Pass corrector=.")
    identity, remedy = saved["identity"], "Train a model for this set-up."
    tensor_files.require_same(path, identity, parts.identity_beside(identity), remedy)
    parts.as_stored, saved = saved["corrector"], cast(Saved, upgraded(parts, saved))
    like = torch.zeros(0, dtype=parts.dtype, device=parts.device)
    base = parts.stepper.with_report(saved["report"], parts.device)
    parts.stepper = revive(base, saved["corrector"], parts.own, like)
    if (problem := text_problem(parts.stepper.prior)) and (flaw := problem.flaw()):
        warn(
            f"The results of {path} are wrong: it uses a series, and {flaw}. It runs as it did. "
            "Train it again with the finite-difference backend, which takes the flux form."
        )
    if (coefficients := parts.problem.coefficients()) is None:
        return saved["report"]
    differ = functools.partial(_differ, parts.decomp)
    if any(map(differ, saved.get("coefficients", ()), coefficients)):
        warn(
            f"A coefficient or forcing field of your Dedalus problem is not the one that {path} "
            "was trained with. Seed any noise in it, or train again."
        )
    parts.initial = saved["initial"]
    if any(map(differ, parts.initial_state()[0], parts.problem.initial_state()[0])):
        warn(
            f"Your function sets another initial state than the one in {path}. The model starts "
            "from the saved one. For the other, pass initial=model.problem.initial_state()."
        )
    return saved["report"]
