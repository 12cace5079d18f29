"""Solids and enclosed flow, for docs/solids.md.

    pip install phiflow jax
    taskset -c 0 python benchmarks/solids.py [published] [phiflow] [scaling] [train] [hybrids]

Keep the machine idle. No set-up is timed.
"""

import functools
import itertools
import re
import runpy
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from common import ROOT, STORE, publish, short, stored, times

import hybridflow as hf
from hybridflow import cases
from hybridflow.backends import FiniteDifferencePrior
from hybridflow.spaces.grid import label

EXAMPLE = runpy.run_path(str(ROOT / "examples" / "cylinder.py"))
EXTREMES = {100: [-0.21404, -0.25380, 0.17957], 1000: [-0.38857, -0.52708, 0.37694]}
STROUHAL = 0.3018  # John's, from finite elements
PATIENCE = 6  # times our own seconds, after which a rival is stopped


def problem_of(name, points=None, scheme="implicit", folder="tests/problems/solids", **parameters):
    sizes, text = iter(points or ()), (ROOT / folder / f"{name}.toml").read_text()
    text = re.sub(r"points = (\d+)", lambda old: f"points = {next(sizes, old[1])}", text)
    for key, value in parameters.items():
        text = re.sub(rf"(?m)^(parameters.*\b{key} = )[\d.e-]+", rf"\g<1>{value}", text)
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "case.toml").write_text(f'{text}scheme = "{scheme}"')
        return cases.load(Path(scratch, "case.toml")).problem


def solved(problem, until, start=None, parts=1):
    """The plain solver's seconds, and its states."""
    prior, states = (
        FiniteDifferencePrior(problem),
        [problem.initial_state() if start is None else start],
    )
    prior.step(states[0], 1e-9)
    began = time.perf_counter()
    for _ in range(parts):
        states.append(prior.step(states[-1], until / parts))
    return time.perf_counter() - began, states[1:]


def extremes(u, v):
    """From values in the cells, or on the inner faces."""
    across, along = (x[(len(x) - 1) // 2 : len(x) // 2 + 1].mean(0) for x in (u, v.T))
    return np.array([across.min(), along.min(), along.max()])


def strouhal(times, signal):
    signal = np.array(signal) - np.mean(signal)
    (k,) = np.nonzero((signal[1:] > 0) & (signal[:-1] <= 0))
    rises = times[k] - signal[k] * np.diff(times)[k] / np.diff(signal)[k]
    return 0.1 / np.diff(rises)[1:].mean()


def probe(v):
    """The velocity across the wake, two diameters behind the cylinder."""
    return float(v[round(len(v) * 0.4 / 2.2), v.shape[1] // 2])


@functools.cache
def shedding(cells):
    """The settled state, the seconds for ten periods, and the Strouhal number."""
    start = EXAMPLE["shedding"](problem := EXAMPLE["channel"](cells))
    seconds, states = solved(problem, 10 / 3, start, 100)
    return start, seconds, strouhal(np.arange(100) / 30, [probe(x[0, 1]) for x in states])


def published():
    rows = [["Problem", "Quantity", "Ours", "Published", "Off by", "Seconds"]]

    def add(name, quantity, found, wanted, seconds):
        found, wanted = np.atleast_1d(found, wanted)
        cells = (", ".join(f"{x:.4g}" for x in own) for own in (found, wanted))
        rows.append(
            [name, quantity, *cells, f"{abs(found / wanted - 1).max():.1%}", f"{seconds:.0f}"]
        )

    for number, wanted in EXTREMES.items():
        seconds, (end,) = solved(problem_of("cavity", Re=number), 200)
        add(f"Cavity, Re = {number}", "Extremes", extremes(*end[0].numpy()), wanted, seconds)
    for number, wanted in {1e3: 1.118, 1e4: 2.243, 1e5: 4.519}.items():
        seconds, (end,) = solved(problem := problem_of("hot_box", Ra=number), 5)
        add(
            f"Hot box, Ra = {short(number)}",
            "Nusselt",
            problem.outputs_at(end, 0)["Nu"].item(),
            wanted,
            seconds,
        )
    seconds, (end,) = solved(problem := problem_of("cylinder"), 30)
    for name, wanted in {"drag": 5.5795, "drop": 0.1175, "lift": 0.0106}.items():
        add("Steady cylinder", name, problem.outputs_at(end, 0)[name].item(), wanted, seconds)
    _, seconds, number = shedding(440)
    add("Ten periods of shedding", "Strouhal", number, STROUHAL, seconds)
    publish("solids.md", "published", rows)


def phiflow():
    import phiflow_flows as rival

    rows = [["Problem", "Its error", "Its seconds", "Ours at that error", "Ours is faster by"]]
    ours, _ = solved(problem_of("cavity", Re=1000), 200)
    last, verdict = None, "over "
    for t, seconds, parts in rival.cavity(128, "RK4", 1e-3):
        if not np.isfinite(error := abs(extremes(*parts) / EXTREMES[1000] - 1).max()):
            last = None
            break
        last, verdict = (f"{error:.1%} at t = {t:.0f}", seconds), "over " * bool(error >= 0.02)
        if error < 0.02 or seconds > PATIENCE * ours:
            break
    cells = ["blows up, so there is no ratio", "", f"{ours:.0f}", ""]
    if last:
        cells = [last[0], f"{verdict}{last[1]:.0f}", f"{ours:.0f}", verdict + times(last[1] / ours)]
    rows.append(["Steady cavity on 128², to 2%", *cells])
    print(rows[-1], flush=True)
    ladder = [(abs(shedding(n)[2] / STROUHAL - 1), shedding(n)[1]) for n in (220, 165)]
    errors, spent = np.log(ladder).T
    steps = rival.cylinder(shedding(220)[0][0].numpy(), "RK4", 1e-2)
    found = list(itertools.takewhile(lambda x: x[0] < 1.5, steps))
    cells = ["blows up", "", "", ""]
    if np.isfinite(found[-1][2][0]).all():
        number = strouhal(np.array([x[0] for x in found]), [probe(x[2][1]) for x in found])
        error, seconds = abs(number / STROUHAL - 1), found[-1][1] / found[-1][0] * 10 / 3
        own = np.exp(np.interp(np.log(error), np.maximum.accumulate(errors), spent))
        cells = [f"{error:.1%}", f"{seconds:.0f}", f"{own:.2g}", times(seconds / own)]
    rows.append(["Ten periods on 220 x 41, by Strouhal number", *cells])
    publish("solids.md", "phiflow", rows)


def scaling():
    rows = [["Problem", "Grids", "Nanoseconds for a cell and a step"]]
    for name, grids in {
        "cavity": [(128, 128), (256, 256), (512, 512)],
        "cylinder": [(220, 41), (440, 82), (880, 164), (1760, 328)],
    }.items():
        found = []
        for points in grids:
            problem = problem_of(name, points, "auto")
            prior, state = FiniteDifferencePrior(problem, substeps=10), problem.initial_state()
            state, moments = prior.step(state, 1e-7), []
            prior.observed(lambda _: moments.append(time.perf_counter())).step(state, 1e-7)  # noqa: B023
            found.append(f"{1e9 * np.median(np.diff(moments)) / np.prod(points):.0f}")
        rows.append([name, ", ".join(map(label, grids)), ", ".join(found)])
    publish("solids.md", "scaling", rows)


TRAININGS = {"Network off": {"iterations": 0}, "Trained": {"budget": 300}}


def _on_grid(name, share):
    if name == "cylinder":
        return EXAMPLE["channel"](round(330 * share))
    return problem_of(name, (round(128 * share), round(64 * share)), "auto", "examples/gallery")


def _set_up(name):
    """The untrained model, its window, its steps and its start."""
    if name == "cylinder":
        model, steps = EXAMPLE["hybrid"](problem := _on_grid(name, 1), 3)
        return model, steps // 2, 5 * steps // 2, EXAMPLE["shedding"](problem)
    case = cases.load(ROOT / "examples/gallery/pins.toml")
    return case.model(), case.window, case.steps, case.problem.initial_state()


def _trained(name, kind):
    if not (path := STORE / f"solids/{name} {kind}.safetensors").exists():
        model, window, steps, start = _set_up(name)
        model.fit(window, steps, initial=start, progress=False, **TRAININGS[kind])
        path.parent.mkdir(parents=True, exist_ok=True)
        model.save(path)
    return hf.Hybrid.load(path)


def train():
    """The only part that may run beside other work."""
    for name, kind in itertools.product(("cylinder", "pins"), TRAININGS):
        print(name, kind, _trained(name, kind).report["score"], flush=True)


def _contest(name):
    """Errors are at eight times after the window, against a plain solve on twice the cells."""
    model, _, steps, start = _set_up(name)
    space, inside = model.problem.space, model.problem.in_solids

    def plain(share):
        problem = _on_grid(name, share)
        own = space.resample(start, problem.points)
        seconds, states = solved(problem, steps * model.tau, own, 10)
        return seconds, np.array([space.resample(x, space.points)[0].numpy() for x in states])

    def error(states):
        return float(np.sqrt(((states - truth)[2:, :, ~inside] ** 2).mean()))

    def rolled(model):
        options = {"initial": start, "progress": False, "fields": list(space.state_fields)}
        model.rollout(1, **options)
        began, run = time.perf_counter(), model.rollout(steps, every=steps // 10, **options)
        seconds = time.perf_counter() - began
        states = np.concatenate([run.state(k) for k in range(1, 11)])
        return seconds, error(states), model.report.get("selected")

    truth = plain(2)[1]
    found = {"plain": [(seconds, error(x)) for seconds, x in map(plain, (1, 0.8, 0.6, 0.45))]}
    found["prior"] = rolled(model)[1]
    return found | {kind: rolled(_trained(name, kind)) for kind in TRAININGS}


def hybrids():
    rows = [
        [
            "Problem",
            "Model",
            "Selected",
            "Prior alone",
            "Hybrid",
            "Gain",
            "Its speed over the plain solver's",
        ]
    ]
    for name in ("cylinder", "pins"):
        found = stored(f"solids/{name}", functools.partial(_contest, name))
        spent, errors = np.log(found["plain"]).T
        for kind in TRAININGS:
            seconds, error, selected = found[kind]
            own = np.exp(np.interp(np.log(error), np.maximum.accumulate(errors), spent))
            cells = (
                short(found["prior"]),
                short(error),
                times(found["prior"] / error),
                times(own / seconds),
            )
            rows.append([name, kind, selected, *cells])
    publish("solids.md", "hybrids", rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    jobs = {job.__name__: job for job in (published, phiflow, scaling, train, hybrids)}
    for chosen in sys.argv[1:] or jobs:
        jobs[chosen]()
