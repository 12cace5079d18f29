"""Solves random problems, and holds each against a reference that shares no code with ours.

    python benchmarks/tolerances.py [SEED ...]

With no seeds, it runs those of the table and writes it. Seeds that are given are measured anew.

Each field may have an RMSE at each write of a share of its variation. A gauge is judged by its RMSE
over the run, and a peak by its RMSE at each write. Either may have the same share of its own
variation, but need never be closer than a tenth of what its field is allowed.
"""

import functools
import sys
import warnings

import numpy as np
from common import publish, reference, side_by_side, stored, times
from independent import Truth, largest_rmse, output_scale
from random_problems import SEEDS, drawn

import hybridflow as hf

PARTS = ("fields", "gauge", "peak")


def errors_of(run, truth, probe):
    """The error of each of `PARTS` that the run has, as a share of its variation."""
    fields = truth.states.swapaxes(0, 1)
    shares = (largest_rmse(run[name] - u) / u.std() for name, u in zip(run.state_fields, fields))
    errors = {"fields": np.max(list(shares))}
    instants, readings = run.history("gauge")
    gauge = truth.gauge_at(instants)
    errors["gauge"] = largest_rmse((readings - gauge)[None])
    errors["gauge"] /= output_scale(gauge, fields[probe.field])
    if "crest" in run.outputs:
        errors["peak"] = largest_rmse(run["crest"] - truth.peaks)
        errors["peak"] /= output_scale(truth.peaks, fields[probe.field])
    return errors


def measure(seed, keep=lambda compute: compute()):
    """Errors are in tolerances, and "error" is the worst of `PARTS`.

    A problem of one field gets its tolerance as a bare number. `keep` may cache the reference.
    """
    kind, found, share = drawn(seed)
    truth = Truth(**keep(lambda: found.solve(share / 50)._asdict()))
    allowed = share * np.array([field.std() for field in truth.states.swapaxes(0, 1)])
    tolerance = float(allowed[0]) if len(allowed) == 1 else f"{100 * share}%"
    with warnings.catch_warnings(
        record=True, action="always", category=hf.HybridflowWarning
    ) as said:
        try:
            run = hf.solve(found.problem, found.until, tolerance, progress=False)
        except hf.HybridflowError as error:
            return {"kind": kind, "error": np.inf, "warnings": [str(error)], "seconds": np.nan}
    errors = {
        part: np.inf if np.isnan(error) else float(error / share)
        for part, error in errors_of(run, truth, found.probe).items()
    }
    return errors | {
        "kind": kind,
        "error": max(errors.values()),
        "estimate": float((run.field_errors[run.steps] / allowed).max()),
        "warnings": [str(w.message) for w in said if w.category is hf.HybridflowWarning],
        "seconds": run.report["plan"]["planning_seconds"],
    }


def reported(seed):
    found = measure(seed, functools.partial(reference, f"tolerances/{seed}"))
    keys = ("error", *PARTS, "estimate", "seconds")
    figures = (f"{key} {found[key]:.2g}" for key in keys if key in found)
    print(seed, found["kind"], *figures, *found["warnings"][:1], flush=True)
    return found


def job(seed):
    return stored(f"tolerances/{seed}", functools.partial(reported, seed))


def table(results):
    rows = [["Kind", "Problems", "Within the tolerance"]]
    rows[0] += ["Worst with no warning: field, gauge, peak", "Missed, and warned", "Warned falsely"]
    rows[0] += ["Solving (s): median, longest"]
    for kind in (*dict.fromkeys(found["kind"] for found in results), "all"):
        own = [found for found in results if kind in (found["kind"], "all")]
        error, seconds = (np.array([x[key] for x in own]) for key in ("error", "seconds"))
        warned = np.array([bool(x["warnings"]) for x in own])
        silent = ([x[part] for x in own if part in x and not x["warnings"]] for part in PARTS)
        worst = ", ".join(f"{times(max(errors))}x" if errors else "none" for errors in silent)
        cells = [len(own), sum(error <= 1), worst]
        cells += [sum(warned & (error > 1)), sum(warned & (error <= 1))]
        cells += [f"{np.nanmedian(seconds):.1f}, {np.nanmax(seconds):.0f}"]
        rows.append([kind.replace("_", " "), *cells])
    publish("tolerances", "tolerances", rows)


if __name__ == "__main__":
    if seeds := list(map(int, sys.argv[1:])):
        side_by_side(reported, seeds)
    else:
        side_by_side(job, SEEDS)
        table([stored(f"tolerances/{seed}") for seed in SEEDS])
