"""What the released manual shows. A change to one of these pins needs a line in CHANGELOG.md."""

import importlib
import inspect
import json
import signal

import numpy as np
import pytest

import hybridflow as hf
from hybridflow import cases
from hybridflow.cli import main

SIGNATURES = {
    "Axis": "bounds, points, periodic=True",
    "Problem": "equations, domain, fields, parameters=None, initial=None, *, substitutions=None, "
    "exact=None, positive=()",
    "Problem.initial_state": "self",
    "Problem.state": "self, values",
    "Problem.coordinates": "self",
    "Hybrid": "prior, tau, *, device=None, dtype=None, corrector=None, projections=(), "
    "transfer=None",
    "Hybrid.step": "self, state",
    "Hybrid.fit": "self, window, horizon=None, *, initial=None, checkpoint=None, resume=False, "
    "overwrite=False, progress=True, test_functions=None, **settings",
    "Hybrid.rollout": "self, steps=None, *, initial=None, out=None, every=1, estimate=False, "
    "guard=True, corrected=True, tile=None, resume=False, overwrite=False, progress=True",
    "Hybrid.save": "self, path, *, overwrite=False",
    "Hybrid.load": "path, prior=None, tau=None, **options",
    "Trajectory": "path",
    "Trajectory.state": "self, write",
    "Trajectory.rmse": "self, reference",
    "Trajectory.mae": "self, reference",
    "Trajectory.save": "self, path, *, overwrite=False",
    "reference": "model, steps=None, *, initial=None, every=1, substeps=None, progress=True",
    "summarise": "hybrid, prior, reference=None, *, window=0, folder=None, overwrite=False",
    "echo": "*values",
    "Prior.step": "self, state, tau",
    "cases:load": "case",
    "cases:names": "",
    "cases:Case.model": "self, *, device=None, **prior",
    "backends:SpectralPrior": "problem, points=None, substeps=None",
    "backends:FiniteDifferencePrior": "problem, points=None, substeps=None, order=2",
    "backends:DedalusPrior": "problem, points=None, substeps=None, scheme='RK443', *, "
    "target=None, comm=None, mesh=None",
    "protocols:Transfer.restrict": "self, state",
    "protocols:Transfer.prolong": "self, state",
    "protocols:Projection.__call__": "self, state, previous, /",
    "protocols:TestFunctions.__call__": "self, residual, /",
}
PRIOR = "--device --backend --prior-points --substeps"
TRAINING = "--recipe --no-defect --window --iterations --budget --seed"
FLAGS = {
    "run": f"{PRIOR} {TRAINING} --out --every --resume --overwrite",
    "rollout": "--device --steps --out --initial --estimate --tile --every --resume --overwrite",
    "check": PRIOR,
    "compare": f"{PRIOR} {TRAINING} --out --overwrite --model --threads",
    "doctor": "--help",
}
CASE = """
equations = ["dt(u) - 0.05*lap(u) = -u*dx(u)"]
domain.x = { bounds = [0, "2*pi"], points = 48 }
fields.u = "scalar"
initial.u = "0.5*sin(x) + 0.3*cos(2*x)"
time = { tau = 0.01, window = 3, steps = 6 }
prior = { backend = "finite-difference", points = [12] }
"""


def find(name):
    module, _, path = name.rpartition(":")
    found = importlib.import_module(f"hybridflow.{module}".rstrip("."))
    for part in path.split("."):
        found = getattr(found, part)
    return found


def status(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main([str(argument) for argument in arguments])
    return stopped.value.code


@pytest.fixture
def case(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "case.toml"


@pytest.mark.parametrize("name", SIGNATURES)
def test_released_calls_still_fit(name):
    then = inspect.signature(eval(f"lambda {SIGNATURES[name]}: 0")).parameters
    now = inspect.signature(find(name)).parameters
    for place, old in enumerate(then.values()):
        assert (now[old.name].kind, now[old.name].default) == (old.kind, old.default)
        assert old.kind > old.POSITIONAL_OR_KEYWORD or list(now)[place] == old.name
    assert all(new.default is not new.empty for key, new in now.items() if key not in then)


def test_names_and_kinds_of_errors():
    released = {name for name in SIGNATURES if name.isidentifier()} | {"Prior"}
    released |= {f"{kind}Error" for kind in ("Hybridflow", "Input", "Instability", "Unsupported")}
    assert released | {"HybridflowWarning"} <= set(hf.__all__)
    assert all(getattr(hf, name) for name in hf.__all__)
    assert {hf.InputError, hf.HybridflowError, ValueError} <= set(hf.UnsupportedError.__mro__)
    assert {hf.HybridflowError, ArithmeticError} <= set(hf.InstabilityError.__mro__)
    assert issubclass(hf.HybridflowWarning, UserWarning)
    assert find("protocols:Prior") is hf.Prior and find("backends.dedalus:d3.IVP")
    assert set(cases.names()) >= {
        "taylor_green",
        "heat",
        "double_shear_layer",
        "gaussian_mound",
        "two_droplets",
    }


def test_a_case_has_the_attributes_that_the_manual_names(case):
    loaded = cases.load(case)
    assert (loaded.tau, loaded.window, loaded.steps, loaded.problem.points) == (0.01, 3, 6, (48,))


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command, capsys):
    assert status(command, "--help") == 0
    assert set(FLAGS[command].split()) <= set(capsys.readouterr().out.replace(",", " ").split())


def test_exit_statuses(case, tmp_path, monkeypatch):
    assert status("--version") == 0 and status("check", "no-such-case") == 2
    unstable = CASE.replace("tau = 0.01", "tau = 50") + "training.iterations = 0"
    (tmp_path / "bad.toml").write_text(unstable)
    assert status("run", tmp_path / "bad.toml", "--substeps", 1, "--out", tmp_path / "out") == 1
    for number, expected in ((signal.SIGINT, 130), (signal.SIGTERM, 143)):
        monkeypatch.setattr(hf.Hybrid, "fit", lambda *_, n=number, **__: signal.raise_signal(n))
        before = signal.signal(signal.SIGINT, signal.default_int_handler)
        assert status("run", case, "--out", tmp_path / "stopped") == expected
        signal.signal(signal.SIGINT, before)


@pytest.mark.filterwarnings("ignore::hybridflow.HybridflowWarning")
def test_what_a_run_gives(case, tmp_path):
    main(["run", str(case), "--iterations", "0", "--out", str(tmp_path / "out")])
    files = "hybrid.h5 prior.h5 model.safetensors checkpoint.safetensors report.json fields.png"
    assert all((tmp_path / "out" / name).exists() for name in [*files.split(), "animation.gif"])
    report = json.loads((tmp_path / "out" / "report.json").read_text())
    keys = "estimated_error prior_estimated_error fallback_steps settings training versions timings"
    assert set(keys.split()) <= set(report)
    training = hf.Hybrid.load(tmp_path / "out" / "model.safetensors").report
    keys = "selected design score prior_score numerical_score iterations seconds warnings settings"
    assert type(training) is dict and set(keys.split()) <= set(training)
    run = hf.Trajectory(tmp_path / "out" / "hybrid.h5")
    assert run["u"].shape == (7, 48) and run.state(-1).shape == (1, 1, 48)
    assert run.steps.tolist() == list(range(7)) and np.allclose(run.times, 0.01 * run.steps)
    assert run.estimated_error.shape == (7,) and run.fallback_steps == len(run.fallbacks)
