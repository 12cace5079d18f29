"""The source keeps its shape: few layers, each name once, and priors that never change."""

import ast
import collections
import dataclasses
import tomllib

import pytest
import torch

import hybridflow as hf
from helpers import ROOT, line
from hybridflow import backends

SOURCE = {
    path.relative_to(ROOT): ast.parse(path.read_text())
    for folder in ("hybridflow", "backends", "cases")
    for path in (ROOT / folder).rglob("*.py")
}


def test_no_class_name_is_defined_twice():
    nodes = (node for tree in SOURCE.values() for node in ast.walk(tree))
    names = collections.Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert len(names) > 100 and [name for name, count in names.items() if count > 1] == []


def test_every_module_and_public_class_says_what_it_is():
    for path, tree in SOURCE.items():
        classes = [x for x in tree.body if isinstance(x, ast.ClassDef) and x.name[0] != "_"]
        for node in [tree, *classes]:
            assert ast.get_docstring(node), f"{path}: {getattr(node, 'name', 'the module')}"


def test_the_layers_are_few_and_hold_every_package():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]
    (contract,) = (x for x in settings["importlinter"]["contracts"] if x["type"] == "layers")
    assert len(contract["layers"]) <= 10 and contract["exhaustive"]
    folders = {".".join(path.parts[:-1]).removeprefix("hybridflow") for path in SOURCE}
    packages = {f"hybridflow.{folder.strip('.')}".strip(".") for folder in folders}
    assert packages == set(settings["setuptools"]["packages"])


@pytest.mark.parametrize("backend", ["SpectralPrior", "FiniteDifferencePrior", "DedalusPrior"])
def test_a_model_leaves_the_prior_that_it_was_given_as_it_was(backend, tmp_path):
    problem = line(["dt(u) = 0.1*lap(u) - u*dx(u)"])
    make = getattr(backends, backend)
    prior, state = make(problem, 16), problem.initial_state()[..., ::2]
    config, substeps, stepped = prior.config, prior.substeps(0.1), prior.step(state, 0.1)
    finer = prior.with_substeps(0.1, substeps + 3)
    hf.Hybrid(finer, 0.1).save(tmp_path / "model")
    loaded = hf.Hybrid.load(tmp_path / "model", prior)
    loaded.rollout(until=0.25, writes=[0.03, 0.25], progress=False)
    assert loaded.prior.substeps(0.1) == finer.substeps(0.1) == substeps + 3
    assert prior.config is config and prior.substeps(0.1) == substeps
    assert torch.equal(prior.step(state, 0.1), stepped)
    assert not torch.equal(finer.step(state, 0.1), stepped)
    with pytest.raises(dataclasses.FrozenInstanceError):
        config.substeps = 1
