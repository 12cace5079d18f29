import json

import pytest

from helpers import SMALL_CASE_FILE
from hybridflow.analysis.comparison import TimedRun, seconds_to_reach, verdict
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
    main(["compare", "case.toml", "--iterations", "0"])
    folder = tmp_path / "runs" / "case-compare"
    result = json.loads((folder / "compare.json").read_text())
    assert set(result["verdicts"]) == {"spectral", "finite-difference", "dedalus"}
    assert result["runs"][0]["solver"] == "hybrid" and (folder / "compare.png").exists()
    assert all(0 < run["error"] < 1 for run in result["runs"])
