"""How a rival's script is called, and what it writes.

    python SCRIPT JOB FILE SETTINGS

SETTINGS is a JSON object. The script saves its states at ten even times after the start, on its own
grid, as one array `(write, channel, *points)` in FILE. The channels are its case file's.
"""

import json
import sys
import tomllib
from pathlib import Path

import numpy as np

WRITES = 10


def constants(job):
    """The end time and the parameters in the case file of `job`."""
    case = tomllib.loads(Path(__file__).with_name(f"{job}.toml").read_text())
    return {"until": case["time"]["until"], **case.get("parameters", {})}


def main(*jobs):
    """Run that function among `jobs` which the command names. Each yields its states."""
    name, path, settings = sys.argv[1:]
    job = next(job for job in jobs if job.__name__ == name)
    np.save(path, np.array(list(job(**constants(name) | json.loads(settings)))))


def thin_layers_vorticity(x, y):
    upper, lower = (np.cosh(60 * (y - middle)) ** -2 for middle in (0.75, 0.25))
    return 60 * (upper - lower) + 0.1 * np.pi * np.cos(2 * np.pi * x)


def vortex_velocity(x, y, z):
    u, v = np.sin(x) * np.cos(y) * np.cos(z), -np.cos(x) * np.sin(y) * np.cos(z)
    return np.array([u, v, 0 * u])


def convection_temperature(x, z):
    bumps = 0.3 * np.sin(np.pi * x / 2) + np.cos(np.pi * x) + 0.5 * np.sin(2 * np.pi * x + 1)
    return 1 - z + 0.2 * np.sin(np.pi * z) ** 3 * bumps


def hot_spot(x, y):
    return 0.3 + 2 * np.exp(-((x - 0.4) ** 2 + (y - 0.45) ** 2) / 0.01)
