"""What the benchmarks share: the problems, stored results, and the tables in the manual."""

import dataclasses
import json
import re
import runpy
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import hybridflow as hf
from hybridflow import cases

ROOT = Path(__file__).resolve().parent.parent
STORE = ROOT / "runs" / "benchmarks"
FIGURES = ROOT / "docs" / "figures"
PAPER_CASES = ["taylor_green", "heat", "double_shear_layer", "gaussian_mound", "two_droplets"]
CASE_FILES = sorted(path.stem for path in (ROOT / "examples" / "cases").glob("*.toml"))
CASE_FILES.remove("silicon_hot_spot")  # It is in flux form, which walls.py measures.
SCRIPTS = ["many_mounds"]  # scripts.py measures those in plain Dedalus.


@dataclasses.dataclass
class Subject:
    """A case file or an example script."""

    model: Callable[..., hf.Hybrid]
    window: int
    steps: int
    finer: Callable[[], hf.Hybrid] | None = None  # the same problem with 4/3 as many points
    sampler: Any = None
    batch: Callable[[Any], Any] = lambda problem: None


def subject(name: str) -> Subject:
    if name in SCRIPTS:
        script = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
        found = Subject(script["make_model"], script["WINDOW"], script["STEPS"])
        return dataclasses.replace(found, sampler=script["mounds"], batch=script["unseen"])
    path = ROOT / ("cases" if name in PAPER_CASES else "examples/cases") / f"{name}.toml"
    case = cases.load(path)

    def finer_case() -> hf.Hybrid:
        text = re.sub(
            r"points = (\d+)", lambda n: f"points = {8 * round(int(n[1]) / 6)}", path.read_text()
        )
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, path.name).write_text(text)
            return cases.load(Path(folder, path.name)).model()

    return Subject(case.model, case.window, case.steps, None if case.problem.exact else finer_case)


def reference(name: str) -> hf.Trajectory:
    path = STORE / "references" / f"{name}.h5"
    if not path.exists():
        found = subject(name)
        model = found.model()
        hf.reference(model, found.steps, initial=found.batch(model.problem), progress=False).save(
            path
        )
    return hf.Trajectory(path)


def truth_at_writes(name: str, case: cases.Case) -> hf.Trajectory:
    """A reference at a plan's ten writes, whose steps owe nothing to a plan.

    They are the case's own, halved up to four times, until that moves it by under 1e-5 of its
    variation. In flux form they follow the cells, and are left alone.
    """

    def solved(every: int) -> hf.Trajectory:
        model = hf.Hybrid(case.model().prior, case.until / (10 * every))
        return hf.reference(model, 10 * every, every=every, progress=False)

    path, every = STORE / "references" / f"{name}-writes.h5", -(-case.steps // 10)
    if not path.exists():
        truth = solved(every)
        for halvings in range(1, 5) if case.problem.space.name != "flux" else ():
            before, truth = truth, solved(every * 2**halvings)
            if largest_gap(before, truth) < 1e-5 * spread(truth):
                break
        truth.save(path)
    return hf.Trajectory(path)


def largest_gap(first: hf.Trajectory, second: hf.Trajectory) -> float:
    """The largest RMSE between two runs that have the same writes."""
    gaps = (first.state(row) - second.state(row) for row in range(len(second)))
    return max(float(np.sqrt(np.mean(gap**2))) for gap in gaps)


def spread(run: hf.Trajectory) -> float:
    """The RMS by which a solution varies in space and time."""
    states = np.concatenate([run.state(row) for row in range(len(run))])
    return float(np.sqrt(states.swapaxes(0, 1).reshape(states.shape[1], -1).var(axis=1).mean()))


GAINS = ["Prior alone", "Hybrid", "Gain", "Estimate within 3x"]


def gains(model: hf.Hybrid, window: int, steps: int) -> list[str]:
    """The cells under `GAINS`, from the steps after the window."""
    truth, run = hf.reference(model, steps), model.rollout(steps, estimate=True)
    prior, error = (
        x.rmse(truth)[window + 1 :] for x in (model.rollout(steps, corrected=False), run)
    )
    within = np.mean(abs(np.log(run.estimated_error[window + 1 :] / error)) < np.log(3))
    means = prior.mean(), error.mean()
    return [*map(short, means), times(means[0] / means[1]), f"{within:.0%}"]


def stored(key: str, compute: Callable[[], Any] | None = None) -> Any:
    """A result that is computed once, which is what makes a benchmark resumable."""
    path = STORE / f"{key}.json"
    if not path.exists():
        if compute is None:
            return None
        text = json.dumps(compute(), default=np.ndarray.tolist)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".partial").write_text(text)
        path.with_suffix(".partial").replace(path)
    return json.loads(path.read_text())


def short(number: float | None) -> str:
    if number is None or not np.isfinite(number):
        return "blows up"
    return re.sub(r"e\+?(-?)0?", r"e\1", f"{number:.1e}") if number else "0"


def times(ratio: float) -> str:
    return f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.2g}" if ratio < 1 else f"{ratio:.1f}"


def publish(page: str, name: str, rows: list[list[Any]]) -> None:
    """Print a table, and put it between its markers in a page of the manual."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    table = "\n".join([lines[0], "|" + "---|" * len(rows[0]), *lines[1:]])
    print(f"\n{table}")
    path = ROOT / "docs" / page
    pattern = rf"(<!-- {name} -->\n).*?(<!-- end -->)"
    text, found = re.subn(pattern, lambda m: f"{m[1]}{table}\n{m[2]}", path.read_text(), flags=re.S)
    assert found == 1, f"{page} has no place for the table '{name}'"
    path.write_text(text)
