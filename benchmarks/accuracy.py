"""The errors of hybrids on the paper's cases and on thin layers, and what their networks add."""

import numpy as np
from common import PAPER_CASES, ROOT, STORE, publish, short, side_by_side, stored, times

import hybridflow as hf
from hybridflow import cases

VARIANTS = {"default": {}, "no prior": {"budget": 20}}
CASES = [*PAPER_CASES, "thin_layers"]


def load_case(name):
    if name in PAPER_CASES:
        return cases.load(name)
    text = (ROOT / "benchmarks" / "processes" / f"{name}.toml").read_text()
    text += (
        'time.tau = 0.002\ntime.window = 150\nprior = { backend = "spectral", points = [64, 64] }\n'
    )
    (path := STORE / "accuracy" / f"{name}.toml").parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return cases.load(path)


def solved(case, **options):
    """The reference. Thin layers need only 320 of their 512 points a side for it."""
    if case.name in PAPER_CASES:
        return hf.reference(case.model(), case.steps, progress=False, **options)
    plain = hf.Hybrid(hf.backends.SpectralPrior(case.problem, 320, substeps=2), case.tau)
    return plain.rollout(case.steps, progress=False, **options)


class IdentityPrior:
    """No prior at all: the state stays as it is."""

    def __init__(self, prior):
        self.problem, self.points = prior.problem, prior.points

    def step(self, state, tau):
        return state


def trained(name, variant="default"):
    case, path = load_case(name), STORE / "accuracy" / f"{name} {variant}.safetensors"
    model = case.model()
    if variant == "no prior":
        model = hf.Hybrid(IdentityPrior(model.prior), model.tau)
    if path.exists():
        return hf.Hybrid.load(path, model.prior)
    model.fit(case.window, case.steps, progress=False, **VARIANTS[variant])
    model.save(path)
    return model


def reference(name):
    case, path = load_case(name), STORE / "accuracy" / f"{name}.h5"
    if not path.exists():
        solved(case, every=2 if name in PAPER_CASES else 10).save(path)
    return hf.Trajectory(path)


def another_state(problem):
    """The initial state under a smooth change of coordinates, and a tenth weaker."""
    state = problem.initial_state().numpy()
    for axis, x in enumerate(problem.axes, 2):
        place = (x.coordinates() - x.bounds[0]) / x.length
        moved = place + 0.03 * np.sin(2 * np.pi * (axis - 1) * place)
        if x.periodic:
            k = 2j * np.pi * np.fft.fftfreq(x.points, 1 / x.points)
        else:
            k = np.pi * np.arange(1, x.points + 1)
        basis = np.exp if x.periodic else np.sin
        matrix = (basis(np.outer(moved, k)) @ np.linalg.inv(basis(np.outer(place, k)))).real
        state = np.moveaxis(np.tensordot(matrix, state, (1, axis)), 0, axis)
    return 0.9 * state


def measure(name):
    case, truth = load_case(name), reference(name)
    late, models = truth.steps > case.window, {v: trained(name, v) for v in VARIANTS}
    model, quiet = models["default"], {"every": int(truth.steps[1]), "progress": False}
    runs = {v: own.rollout(case.steps, estimate=own is model, **quiet) for v, own in models.items()}
    runs["network off"] = model.rollout(case.steps, network=False, **quiet)
    runs["prior"] = model.rollout(case.steps, corrected=False, **quiet)
    errors = {variant: run.rmse(truth)[late] for variant, run in runs.items()}
    ratios = runs["default"].estimated_error[truth.steps[late]] / errors["default"]
    quiet |= {"every": 20, "initial": another_state(model.problem)}
    other = solved(case, every=20, initial=quiet["initial"])
    prior, hybrid = (model.rollout(case.steps, corrected=c, **quiet) for c in (False, True))
    return {variant: found.mean() for variant, found in errors.items()} | {
        "estimate": [ratios.min(), ratios.max()],
        "elsewhere": prior.rmse(other)[1:].mean() / hybrid.rmse(other)[1:].mean(),
        "training": model.report["seconds"],
        "evaluations": 1 + model.report["design"].get("two_evaluations", False),
        "has network": model.report["selected"] == "network",
    }


def result(name):
    return stored(f"accuracy/{name}", lambda: measure(name))


if __name__ == "__main__":
    side_by_side(result, CASES[::-1])
    rows = [["Case", "Prior alone", "Network off", "Hybrid", "Network adds", "Training (s)"]]
    rows[0] += ["Evaluations", "No prior", "Gain elsewhere", "Estimate/error"]
    for name, found in zip(CASES, map(result, CASES)):
        adds = (
            times(found["network off"] / found["default"]) + "x" if found["has network"] else "none"
        )
        row = [name, *(short(found[key]) for key in ("prior", "network off", "default")), adds]
        row += [
            round(found["training"]),
            found["evaluations"],
            short(found["no prior"]),
            times(found["elsewhere"]) + "x",
        ]
        rows.append([*row, "\N{EN DASH}".join(map(times, found["estimate"]))])
    publish("accuracy", "accuracy", rows)
