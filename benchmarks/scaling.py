"""Measures the tables of docs/clusters.md, on the flow of examples/turbulence.py.

    python benchmarks/ranks.py [memory | count | time]

Keep the machine idle for `time`. `count` starts 16 ranks, and needs 10 GB.
"""

import json
import math
import os
import subprocess
import sys

from common import ROOT, publish, stored

PAGE, KINDS = "clusters.md", ("halo", "transforms", "Dedalus", "sums")
WORKING, HALO, GROWTH = 48, 6, 4  # The model's grids are 4 times as fine along each axis.
# Assumed of a cluster's network: a latency, and 100 Gbit/s for each node of 64 ranks.
LATENCY_MS, MB_PER_MS = 0.002, 12.5 / 64


def job(part, ranks):
    launcher = ["mpiexec", "--allow-run-as-root", "-n", str(ranks)]
    if part != "time":
        launcher += ["--oversubscribe", "--bind-to", "none", "--mca", "mpi_yield_when_idle", "1"]
    command = [*launcher, sys.executable, str(ROOT / "benchmarks" / "ranks_job.py"), part]
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMIX_"))}
    options = {"stdout": subprocess.PIPE, "env": clean | {"OMP_NUM_THREADS": "1"}, "check": True}
    return stored(
        f"ranks/{part}-{ranks}", lambda: json.loads(subprocess.run(command, **options).stdout)
    )


def memory():
    rows = [["Peak memory above the imports", "1 rank (MiB)", "The largest of 4", "Share"]]
    for title, part in (
        ("A rollout with its estimate", "rollout"),
        ("Training, with a 64³ target and a 16³ prior", "train"),
    ):
        one, four = (job(part, ranks)["MiB"] for ranks in (1, 4))
        rows.append([title, round(one), round(four), f"{four / one:.0%}"])
    publish(PAGE, "memory", rows)


def count():
    rows = [
        [
            "Ranks",
            "A block's halo (cells)",
            "Halo",
            "Our transforms",
            "Dedalus's transposes",
            "Sums",
        ]
    ]
    rows[0] += ["Rank 0's bytes, over the largest"]
    for found in (job("count", 16)[str(size)] for size in (2, 4, 8, 16)):
        most = {key: max(own.get(key, 0) for own in found["ranks"]) for key in found["ranks"][0]}
        cells = [
            f"{most[f'{kind} messages']}, {most[f'{kind} bytes'] / 1e6:.2g} MB"
            for kind in KINDS[:3]
        ]
        totals = [sum(own[f"{kind} bytes"] for kind in KINDS) for own in found["ranks"]]
        mesh, last = " x ".join(map(str, found["mesh"])), f"{totals[0] / max(totals):.2f}"
        rows.append([mesh, halo_cells(WORKING, found["mesh"]), *cells, most["sums messages"], last])
    publish(PAGE, "messages", rows)


def halo_cells(points, mesh):
    """Those that a block gets from other ranks. The last axis is padded first."""
    sides = [math.ceil(points / n) for n in mesh]
    others = (points + 2 * HALO) ** (3 - len(mesh))
    return (math.prod(side + 2 * HALO for side in sides) - math.prod(sides)) * others


def timing():
    one, two = job("time", 1), job("time", 2)
    names = {
        "whole": "The whole step",
        "working": "On the working grid",
        "prior": "Of that, the prior",
    }
    names |= {"network": "Of that, the network", "fixed": "The whole step on 8³ points"}
    rows = [["Milliseconds", "1 rank", "2 ranks", "Speed-up"]]
    rows += [
        [title, round(one[k]), round(two[k]), f"{one[k] / two[k]:.2f}"]
        for k, title in names.items()
    ]
    publish(PAGE, "speed", rows)
    sixteen = job("count", 16)["16"]["ranks"][0]
    # Two ranks share a memory, as those of a node do, so their times are the base.
    network = 2 * two["network"] / ((WORKING / 2 + HALO) * 2 * (WORKING + HALO) ** 2)
    rest = (
        2
        * (two["whole"] - two["network"] - two["fixed"])
        * GROWTH**3
        * math.log(512)
        / math.log(128)
    )
    rows = [
        [
            "Ranks",
            "Fixed",
            "Transforms and solves",
            "Network",
            "Messages",
            "Bytes",
            "Step (ms)",
            "Efficiency",
        ]
    ]
    for side in (8, 16, 32):
        ranks, points = side**2, GROWTH * WORKING
        # A transpose has a message for each other rank of its row, and moves all but its own share.
        rows_of = (side - 1) / 3
        messages = sixteen["halo messages"] + rows_of * sum(
            sixteen[f"{k} messages"] for k in KINDS[1:3]
        )
        messages += sixteen["sums messages"] * math.log2(ranks)
        size = (
            sum(sixteen[f"{k} bytes"] for k in KINDS[1:3])
            * GROWTH**3
            * 16
            / ranks
            * (1 - 1 / side)
            / 0.75
        )
        size += (
            sixteen["halo bytes"] * halo_cells(points, (side, side)) / halo_cells(WORKING, (4, 4))
        )
        parts = [
            two["fixed"],
            rest / ranks,
            network * (points / side + HALO) ** 2 * (points + HALO),
            messages * (two["message"] + LATENCY_MS),
            size / 1e6 / MB_PER_MS,
        ]
        ideal = (rest + network * (points + HALO) ** 3) / ranks
        rows.append([ranks, *map(round, parts), round(sum(parts)), f"{ideal / sum(parts):.0%}"])
    publish(PAGE, "scaling", rows)


if __name__ == "__main__":
    parts = {"memory": memory, "count": count, "time": timing}
    for name in sys.argv[1:] or parts:
        parts[name]()
