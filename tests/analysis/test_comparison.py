import itertools
import json

import numpy as np
import pytest

from helpers import SMALL_CASE_FILE
from hybridflow.analysis.comparison import Comparison, TimedRun, seconds_to_reach, verdict
from hybridflow.cli import main

RUNS = [
    TimedRun("s", "", 1e-2, 1.0),
    TimedRun("s", "", 1e-3, 500.0),
    TimedRun("s", "", 1e-4, 100.0),
]


def test_time_at_equal_error_follows_the_best_settings():
    assert seconds_to_reach(RUNS, 1e-3) == pytest.approx(10)
    assert seconds_to_reach(RUNS, 1.0) == pytest.approx(1)
    assert seconds_to_reach(RUNS, 1e-5) is None


def test_a_wasteful_setting_does_not_count_against_its_solver():
    wasteful = TimedRun("s", "", 0.999e-2, 30.0)
    assert seconds_to_reach([*RUNS, wasteful], 1e-3) == pytest.approx(10)
    assert seconds_to_reach([RUNS[0], wasteful], wasteful.error) == pytest.approx(30)


def test_training_pays_back_only_if_the_hybrid_is_faster():
    faster, slower = (
        verdict(TimedRun("hybrid", "", 1e-3, s), RUNS, training=20) for s in (2.0, 40.0)
    )
    assert (faster["ratio"], faster["rollouts_to_pay_back"]) == (pytest.approx(5), 3)
    assert (slower["ratio"], slower["rollouts_to_pay_back"]) == (pytest.approx(0.25), None)


@pytest.mark.slow
def test_compare_runs_every_backend(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.toml").write_text(SMALL_CASE_FILE.replace("false", "true"))
    x = np.linspace(0, 2 * np.pi, 96, endpoint=False)
    for k in (1, 2):
        np.save(f"{k}.npy", 0.5 * np.sin(x + k))
    main(["compare", "case.toml", "--iterations", "0", "--initial", "1.npy", "2.npy"])
    folder = tmp_path / "runs" / "case-compare"
    result = json.loads((folder / "compare.json").read_text())
    assert set(result["verdicts"]) == {"spectral", "finite-difference", "dedalus"}
    assert result["runs"][0]["solver"] == "hybrid" and (folder / "compare.png").exists()
    assert all(0 < run["error"] < 1 for run in result["runs"])
    assert result["complete"]


def test_compare_keeps_its_runs_when_it_is_stopped_or_runs_out_of_time(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.toml").write_text(SMALL_CASE_FILE.replace("false", "true"))
    command = ["compare", "case.toml", "--iterations", "0", "--rivals", "finite-difference"]
    main([*command, "--time-limit", "1e-9", "--out", "late"])
    rivals = Comparison.rivals

    def interrupted(*arguments):
        yield from itertools.islice(rivals(*arguments), 1)
        raise KeyboardInterrupt

    monkeypatch.setattr(Comparison, "rivals", interrupted)
    with pytest.raises(SystemExit):
        main([*command, "--out", "stopped"])
    for folder, solvers in (("late", ["hybrid"]), ("stopped", ["hybrid", "finite-difference"])):
        result = json.loads((tmp_path / folder / "compare.json").read_text())
        assert [run["solver"] for run in result["runs"]] == solvers and not result["complete"]
        assert (tmp_path / folder / "compare.png").exists()
