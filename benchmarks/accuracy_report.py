"""Turns the stored results of accuracy.py into the tables and figures of docs/results.md."""

import numpy as np
from common import (
    CASE_FILES,
    FIGURES,
    PAPER_CASES,
    SCRIPTS,
    STORE,
    publish,
    reference,
    short,
    stored,
    subject,
    times,
)
from matplotlib.figure import Figure

from hybridflow.figures.plots import save

PAGE = "results.md"
SEEDS = ("default", "seed1", "seed2")
COLUMNS = ("no-defect", "network-off", "default", "identity")
# As printed in the paper, for its own settings.
PUBLISHED = dict(zip(PAPER_CASES, (3.86e-5, 9.36e-5, 4.77e-2, 1.71e-3, 4.29e-2)))


def result(name, variant):
    return stored(f"accuracy/{name}-{variant}")


def after(name, variant, label="hybrid"):
    found = result(name, variant)
    return np.array(found[label]["rmse"][found["window"] + 1 :] if label in found else [np.inf])


def round_off(name):
    """float32's rounding of the largest value, added up like a random walk over the run."""
    truth = reference(name)
    return np.finfo(np.float32).eps * abs(truth.state(0)).max() * np.sqrt(len(truth)) / 4


def main_table():
    rows = [["Case", "The paper's figure", "Prior alone", "`--no-defect`"]]
    rows[0] += ["Default, network off", "**Default**", "Network adds", "No prior"]
    for name in PAPER_CASES:
        errors = {variant: after(name, variant).mean() for variant in COLUMNS}
        median = np.median([after(name, seed).mean() for seed in SEEDS])
        adds = (
            "round-off" if median < round_off(name) else f"{times(errors['network-off'] / median)}x"
        )
        cells = [
            PUBLISHED[name],
            after(name, "default", "prior").mean(),
            *list(errors.values())[:2],
        ]
        rows.append(
            [name, *map(short, cells), f"**{short(median)}**", adds, short(errors["identity"])]
        )
    publish(PAGE, "main", rows)


def seeds_table():
    rows = [["Case", "Seeds 0, 1, 4711", "Worst step, over the prior's error", "Training (s)"]]
    rows[0] += ["Chosen for seed 0", "Fallbacks: default, `--no-defect`"]
    for name in PAPER_CASES:
        prior, design = (
            after(name, "default", "prior"),
            result(name, "default")["training"]["design"],
        )
        chosen = [f"grid {design['points'][0]}", "defect" if design["defect"] else "no defect"]
        chosen += [f"damping {design['damping']:g}"] * bool(design["damping"])
        fallbacks = (
            result(name, v).get("hybrid", {}).get("fallbacks", "-") for v in ("default", COLUMNS[0])
        )
        rows.append(
            [
                name,
                ", ".join(short(after(name, seed).mean()) for seed in SEEDS),
                short(max((after(name, seed) / prior).max() for seed in SEEDS)),
                round(max(result(name, seed)["training"]["seconds"] for seed in SEEDS)),
                ", ".join(chosen),
                ", ".join(map(str, fallbacks)),
            ]
        )
    publish(PAGE, "seeds", rows)


def dedalus_table():
    rows = [["Case", "Dedalus prior", "Training window", "Prior alone", "Default", "Gain"]]
    for name, variant in [
        ("two_droplets", "dedalus-64"),
        ("double_shear_layer", "dedalus-32"),
        ("double_shear_layer", "dedalus-32-whole-run"),
    ]:
        prior, hybrid = (after(name, variant, label).mean() for label in ("prior", "hybrid"))
        found = result(name, variant)
        window = found["training"]["settings"]["window"]
        note = " (not extrapolation)" if window > found["window"] else ""
        grid = f"{found['grids'][0][0]}²"
        rows.append(
            [name, grid, f"{window}{note}", short(prior), short(hybrid), times(prior / hybrid)]
        )
    publish(PAGE, "dedalus", rows)


def long_table():
    rows = [
        [
            "Case",
            "Models that stay finite",
            "Largest drift of a mean",
            "Largest relative divergence",
        ]
    ]
    rows[0] += ["Most fallbacks of a default model"]
    for name in PAPER_CASES:
        runs = result(name, "long-runs")
        failed = [variant for variant, run in runs.items() if "failure" in run]
        finite = f"{len(runs) - len(failed)} of {len(runs)}" + "".join(f", not {v}" for v in failed)
        worst = [
            [run[key] for run in runs.values() if key in run] for key in ("drift", "divergence")
        ]
        fallbacks = max(runs[seed].get("fallbacks", 0) for seed in SEEDS)
        rows.append([name, finite, *(short(max(w)) if w else "-" for w in worst), fallbacks])
    publish(PAGE, "long", rows)


def unseen_table():
    rows = [
        ["Case", "To the horizon", "From there to three horizons", "From another initial state"]
    ]
    for name in PAPER_CASES:
        pairs = result(name, "unseen").values()
        rows.append([name, *(f"{short(h)} ({times(p / h)}x)" for p, h in pairs)])
    publish(PAGE, "unseen", rows)


def free_energy(c):
    """Of PFHub's benchmark 1a, on its periodic 200 x 200 square."""
    k = 2 * np.pi * np.fft.fftfreq(len(c), 200 / len(c))
    gradient = ((k[:, None] ** 2 + k**2) * abs(np.fft.fft2(c, norm="forward")) ** 2).sum()
    return 200**2 * (np.mean(5 * (c - 0.3) ** 2 * (0.7 - c) ** 2) + gradient)


def examples_table():
    rows = [["Example", "Prior, target", "Window, steps", "Prior alone", "Hybrid", "Gain"]]
    rows[0] += ["Network off", "The network adds", "Updates", "Training (s)"]
    for name in CASE_FILES + SCRIPTS:
        found = result(name, "default")
        training = found["training"]
        prior, hybrid = (after(name, "default", label).mean() for label in ("prior", "hybrid"))
        grids = ", ".join("x".join(map(str, grid)) for grid in found["grids"])
        off = after(name, "network-off").mean()
        cells = [short(prior), short(hybrid), times(prior / hybrid), short(off)]
        cells += [
            f"{times(off / hybrid)}x" if training["selected"] == "network" else "not selected"
        ]
        cells += [training["iterations"]]
        steps = f"{found['window']}, {subject(name).steps}"
        rows.append([name, grids, steps, *cells, round(training["seconds"])])
    publish(PAGE, "examples", rows)
    states = [np.load(STORE / "models" / f"pfhub_1a-{label}.npy") for label in ("prior", "hybrid")]
    energies = [f"{free_energy(c[0, 0]):.1f}" for c in (*states, reference("pfhub_1a").state(-1))]
    header = ["Published by PRISMS-PF, MEMPHIS and MOOSE", "Prior alone", "Hybrid", "Our reference"]
    publish(PAGE, "pfhub", [header, ["203 to 216", *energies]])


def trust_table():
    rows = [
        [
            "Problem",
            "Reference moves by",
            "Estimate within 3x: prior",
            "hybrid",
        ]
    ]
    for name in PAPER_CASES + CASE_FILES + SCRIPTS:
        moved = result(name, "convergence")
        shares = []
        for label in ("prior", "hybrid"):
            true = after(name, "default", label)
            ratio = np.array(result(name, "estimates")[label][-len(true) :]) / true
            within = ((ratio > 1 / 3) & (ratio < 3))[true > round_off(name)]
            shares.append(f"{within.mean():.0%}" if within.size else "round-off")
        unmoved = "exact" if getattr(subject(name).model().problem, "exact", 0) else "not checked"
        rows.append([name, unmoved if moved is None else short(moved), *shares])
    publish(PAGE, "trust", rows)


def figures():
    curves = Figure((17, 6.4), layout="constrained")
    gains = Figure((7, 4), layout="constrained")
    fields = Figure((17, 8.4), layout="constrained")
    axes, gain_axis, panels = curves.subplots(2, 5), gains.subplots(), fields.subplots(3, 5)
    for column, name in enumerate(PAPER_CASES):
        default = result(name, "default")
        lines = {"prior alone": default["prior"]} | {
            v: result(name, v).get("hybrid") for v in COLUMNS
        }
        for axis, key in zip(axes[:, column], ("rmse", "mae")):
            for index, (label, line) in enumerate(lines.items()):
                if line:
                    style = (
                        {"color": "k", "linewidth": 2}
                        if label == "default"
                        else {"color": f"C{index + 1}"}
                    )
                    axis.semilogy(
                        range(1, len(line[key])),
                        line[key][1:],
                        label=label.replace("identity", "no prior"),
                        **style,
                    )
            axis.axvline(default["window"], color="gray", linestyle=":")
            axis.set(title=name, xlabel="step", ylabel=key.upper())
        prior, hybrid = (np.array(default[label]["rmse"]) for label in ("prior", "hybrid"))
        gain, progress = 100 * (prior - hybrid) / prior.max(), np.linspace(0, 1, len(prior))
        gain_axis.plot(progress, gain, "o-", markevery=[default["window"]], label=name)
        truth = reference(name).state(-1)[0, 0]
        last = {k: np.load(STORE / "models" / f"{name}-{k}.npy")[0, 0] for k in ("prior", "hybrid")}
        shown = {f"{name}: hybrid": last["hybrid"]} | {
            f"{k} error": v - truth for k, v in last.items()
        }
        for axis, (title, values) in zip(panels[:, column], shown.items()):
            top = abs(values).max()
            colours = {"cmap": "RdBu_r", "vmin": -top, "vmax": top} if "error" in title else {}
            fields.colorbar(axis.imshow(values.T, origin="lower", **colours), shrink=0.8)
            axis.set(title=title, xticks=[], yticks=[])
    curves.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    gain_axis.set(
        xlabel="share of the rollout (dot: end of the window)", ylabel="gain of Eq. 19 (%)"
    )
    gains.legend(fontsize="small", loc="outside lower center", ncols=3)
    for figure, name in ((curves, "errors"), (gains, "gains"), (fields, "fields")):
        save(figure, FIGURES / f"{name}.png")


def opening_picture():
    """For the README: the shear layer's last vorticity, and its errors in time."""
    name, titles = "double_shear_layer", ("The coarse solver alone", "The hybrid", "A reference")
    found, figure = result(name, "default"), Figure((12, 3.1), layout="constrained")
    *panels, curves = figure.subplots(1, 4, width_ratios=(1, 1, 1, 1.3))
    states = [np.load(STORE / "models" / f"{name}-{label}.npy") for label in ("prior", "hybrid")]
    curls = []
    for state in (*states, reference(name).state(-1)):
        (u, v), k = np.fft.fft2(state[0]), 1j * np.fft.fftfreq(state.shape[-1])
        curls.append(np.fft.ifft2(k[:, None] * v - k * u).real)
    top = abs(curls[-1]).max()
    for axis, title, curl in zip(panels, titles, curls):
        axis.imshow(curl.T, origin="lower", cmap="RdBu_r", vmin=-top, vmax=top)
        axis.set(title=title, xticks=[], yticks=[])
    for label, colour in (("prior", "C1"), ("hybrid", "C0")):
        true, estimated = found[label]["rmse"], result(name, "estimates")[label]
        curves.semilogy(
            range(1, len(true)), true[1:], colour, label=label.replace("prior", "alone")
        )
        curves.semilogy(range(1, len(true)), estimated[1:], f"{colour}:")
    curves.axvspan(0, found["window"], color="0.9", label="training window")
    curves.set(title="RMSE, and its estimate (dotted)", xlabel="step")
    curves.legend(loc="lower right")
    save(figure, FIGURES / "opening.png")


def report():
    for part in (
        main_table,
        seeds_table,
        dedalus_table,
        long_table,
        unseen_table,
        examples_table,
        trust_table,
        figures,
        opening_picture,
    ):
        part()
