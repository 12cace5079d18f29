"""Plans random problems, and holds each against a reference that shares no code with ours.

    python benchmarks/tolerances.py [SEED ...]

With no seeds, it runs all and writes the table.
"""

import functools
import sys
import warnings

import numpy as np
from common import publish, side_by_side, stored, times
from random_problems import COUNT, drawn

import hybridflow as hf


def measure(seed):
    """Errors are in tolerances. A problem of one field gets its tolerance as a bare number."""
    kind, found, share = drawn(seed)
    truth, names = found.solve(share / 50), list(found.problem.state_fields)
    allowed = share * truth.swapaxes(0, 1).reshape(len(names), -1).std(1)
    tolerance = float(allowed[0]) if len(names) == 1 else f"{100 * share}%"
    with warnings.catch_warnings(
        record=True, action="always", category=hf.HybridflowWarning
    ) as said:
        try:
            model = hf.plan(found.problem, found.until, tolerance, progress=False)
            run = model.rollout(until=found.until, progress=False)
        except hf.HybridflowError as error:
            return {"kind": kind, "error": np.inf, "warnings": [str(error)], "seconds": np.nan}
    gaps = np.stack([run[name] for name in names], 1) - truth
    errors = np.sqrt((gaps**2).reshape(*gaps.shape[:2], -1).mean(2))
    return {
        "kind": kind,
        "error": float((errors / allowed).max()),
        "estimate": float((run.field_errors[run.steps] / allowed).max()),
        "warnings": [str(w.message) for w in said if w.category is hf.HybridflowWarning],
        "seconds": model.report["plan"]["planning_seconds"],
        "solver": model.report["plan"]["lines"][1],
    }


def job(seed):
    found = stored(f"tolerances/{seed}", functools.partial(measure, seed))
    figures = (f"{key} {found.get(key, np.nan):.2g}" for key in ("error", "estimate", "seconds"))
    print(
        seed, found["kind"], *figures, found.get("solver", ""), *found["warnings"][:1], flush=True
    )
    return found


def table(results):
    rows = [["Kind", "Problems", "Within the tolerance", "Worst with no warning"]]
    rows[0] += ["Missed, and warned", "Warned falsely", "Planning (s): median, longest"]
    for kind in (*dict.fromkeys(found["kind"] for found in results), "all"):
        own = [found for found in results if kind in (found["kind"], "all")]
        error, seconds = (np.array([x[key] for x in own]) for key in ("error", "seconds"))
        warned = np.array([bool(x["warnings"]) for x in own])
        cells = [len(own), sum(error <= 1), f"{times(error[~warned].max())}x"]
        cells += [sum(warned & (error > 1)), sum(warned & (error <= 1))]
        cells += [f"{np.nanmedian(seconds):.1f}, {np.nanmax(seconds):.0f}"]
        rows.append([kind.replace("_", " "), *cells])
    publish("tolerances", "tolerances", rows)


if __name__ == "__main__":
    seeds = list(map(int, sys.argv[1:]))
    side_by_side(job, seeds or range(COUNT))
    if not seeds:
        table([stored(f"tolerances/{seed}") for seed in range(COUNT)])
