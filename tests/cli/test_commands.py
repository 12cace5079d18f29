import json

import numpy as np
import pytest
from PIL import Image

import hybridflow as hf
from helpers import python, small_case_text
from hybridflow import cases
from hybridflow.cli import main
from hybridflow.cli.shared import write_report

HEAT = small_case_text("heat")


def refusal(capsys, *arguments):
    with pytest.raises(SystemExit) as stopped:
        main([str(argument) for argument in arguments])
    message = capsys.readouterr().err
    assert stopped.value.code == 2 and "Traceback" not in message
    return message


@pytest.mark.slow
def test_run_then_rollout(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "heat.toml").write_text(HEAT)
    main(["run", "heat.toml", "--no-defect", "--iterations", "5", "--seed", "3", "--window", "10"])
    folder = tmp_path / "runs" / "heat"
    report = json.loads((folder / "report.json").read_text())
    assert len(report["estimated_error"]) == 61 and report["fallback_steps"] == 0
    assert report["settings"].items() >= {"seed": 3, "defect": False, "window": 10}.items()
    errors = report["mean_rmse_after_window"]
    assert errors["hybrid"] < errors["prior"] / 100
    assert Image.open(folder / "animation.gif").n_frames > 10
    assert all(Image.open(folder / name).width > 500 for name in ("fields.png", "error.png"))

    assert "--overwrite" in refusal(capsys, "run", "heat.toml")
    assert "seed is 3" in refusal(capsys, "run", "heat.toml", "--resume")
    rollout = ["rollout", str(folder / "model.safetensors"), "--steps", "6", "--out", "more.h5"]
    main([*rollout, "--initial", str(folder / "hybrid.h5"), "--every", "2", "--estimate"])
    more = hf.Trajectory("more.h5")
    assert more.steps.tolist() == [0, 2, 4, 6] and len(more.estimated_error) == 7
    assert more["T"][0] == pytest.approx(hf.Trajectory(folder / "hybrid.h5")["T"][-1], abs=1e-7)
    assert "exists" in refusal(capsys, *rollout)


def test_check_prints_the_problem_as_understood(capsys):
    main(["check", "taylor_green", "--prior-points", "16", "--backend", "Finite_Difference"])
    text = capsys.readouterr().out
    assert "dx(u[x]) + dy(u[y]) = 0" in text and "Conserved means: u[x], u[y]" in text
    assert "points [16, 16]" in text and "one-step error" in text


COMMENTED = "# Température in °C\n" + HEAT


@pytest.mark.parametrize(
    "data",
    [
        COMMENTED.encode("utf-8-sig"),
        COMMENTED.replace("\n", "\r\n").encode(),
        COMMENTED.encode("utf-16"),
        COMMENTED.encode("utf-16-be"),
        COMMENTED.encode("cp1252"),
        HEAT.replace("finite-difference", "Finite-Difference").encode(),
        HEAT.replace("tau = 0.02", 'tau = "1/50"').encode(),
        HEAT.replace("alpha", "α").replace("- ", "− ").replace("**", "^").encode(),
        HEAT.replace("alpha = 0.1", "alpha = 1e−1").encode(),
    ],
    ids=range(9),
)
def test_case_files_as_editors_save_them(tmp_path, data):
    (tmp_path / "plain.toml").write_text(HEAT)
    (tmp_path / "other.toml").write_bytes(data)
    plain, other = (cases.load(tmp_path / name) for name in ("plain.toml", "other.toml"))
    assert (other.problem.pde, other.tau, other.prior) == (
        plain.problem.pde,
        plain.tau,
        plain.prior,
    )
    assert other.problem.exact_state(1.0).equal(plain.problem.exact_state(1.0))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("window =", "windw =", "Did you mean 'window'"),
        ("[prior]", "[priors]", "(line 31). Did you mean 'prior'"),
        ("periodic", "periodc", "Did you mean 'periodic'"),
        ('"finite-difference"', '"finite-diference"', "Did you mean 'finite-difference'"),
        ("substeps = 2", "scheme = 'RK222'", "has no 'scheme'"),
        ("tau = 0.02", "tau = -0.02", "tau must be positive"),
        ("tau = 0.02", "tau = 0,02", "tau = 0,02"),
        ("[8, 8]", "[64, 64]", "finer than the target"),
        ("points = 32", "points = 1000000", "limit"),
        ('  "T(y=1) = 0",\n', "", "Add 'T(y=1) = 0'"),
        ("lap(T)", "laplace(T)", "Did you mean 'lap'"),
        ("alpha = 0.1", "alpha = '9**9**9**9'", "finite"),
        ("# Heat", "dtype = 'float46' # Heat", "Did you mean 'float64'"),
        ("# Heat", "version = 2 # Heat", "Upgrade"),
    ],
)
def test_mistakes_in_a_case_exit_with_2(tmp_path, capsys, old, new, message):
    assert old in HEAT
    (tmp_path / "case.toml").write_text(HEAT.replace(old, new))
    assert message in refusal(capsys, "run", tmp_path / "case.toml", "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_mistakes_on_the_command_line_exit_with_2(tmp_path, capsys):
    assert "Did you mean 'gaussian_mound'" in refusal(capsys, "check", "gausian_mound")
    assert "doctor" in refusal(capsys, "check", "heat", "--device", "cuda:99")
    assert "budget" in refusal(capsys, "run", "heat", "--budget", "-1")
    (tmp_path / "cut").write_bytes(b"\x10" * 20)
    assert "truncated" in refusal(
        capsys, "rollout", tmp_path / "cut", "--steps", 1, "--out", tmp_path / "o"
    )


@pytest.mark.slow
def test_without_dedalus_the_rest_works_and_importing_changes_nothing(tmp_path):
    script = """
import logging, os, sys, torch
def settings():
    return logging.root.level, logging.root.handlers[:], torch.get_num_threads(), dict(os.environ)
sys.modules["dedalus"] = sys.modules["mpi4py"] = None
before = settings()
from hybridflow.backends import *
from hybridflow.cli import main
assert settings() == before
main(["doctor"])
del sys.modules["dedalus"], sys.modules["mpi4py"]
from hybridflow.backends import DedalusPrior
assert settings()[:3] == before[:3]
"""
    done = python("-c", script, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "spectral: works" in done.stdout and "finite-difference: works" in done.stdout
    assert "dedalus: not available" in done.stdout and "pip install '.[dedalus]'" in done.stdout


def test_a_report_is_valid_json_even_after_a_blow_up(tmp_path):
    errors = np.array([0.5, np.nan], np.float32)
    write_report(tmp_path / "report.json", {"errors": errors, "run": {"error": np.inf}})
    report = json.loads((tmp_path / "report.json").read_text())
    assert report == {"version": 1, "errors": [0.5, None], "run": {"error": None}}
