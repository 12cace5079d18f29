"""A tsunami runs onto a coast: the case `coast` of shallow_water.py, and its pictures.

The wave enters at the low end of x, and the other sides are walls. A plain solver takes the steps,
since a network does not pay at a shore.
"""

from pathlib import Path

import numpy as np
import xarray
from matplotlib import colormaps
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LightSource, LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

import hybridflow as hf

WRITES, SAMPLES = 45, 10
LAND = LinearSegmentedColormap.from_list("land", ["#e3d5a3", "#7fa85c", "#55803f", "#8c7352"])
SEA = LinearSegmentedColormap.from_list("sea", ["#0a2a5e", "#3f86c6", "#f2fbff"])
METRES_PER_DEGREE = 111_195


def made_coast():
    """The height of a bay with a river valley and an island, in metres, and a wave in it."""
    x, y = np.linspace(0, 6000, 301), np.linspace(0, 4000, 201)
    east, north = np.meshgrid(x, y, indexing="ij")
    inland = east - 4200 - 650 * np.exp(-(((north - 2300) / 750) ** 2)) - 90 * np.sin(north / 260)
    valley = np.exp(-(((north - 2300 - 140 * np.sin(east / 210)) / 300) ** 2))
    hills = (0.035 - 0.028 * valley) * (1 + 0.25 * np.sin(east / 150) * np.cos(north / 170))
    bed = np.where(inland > 0, hills * inland, 45 * np.tanh(inland / 2400))
    bed += 44 * np.exp(-((east - 2900) ** 2 + 0.6 * (north - 1100) ** 2) / 300**2)
    t = np.linspace(0, 720, 361)
    level = 3 * np.exp(-(((t - 140) / 35) ** 2)) - 1.2 * np.exp(-(((t - 75) / 25) ** 2))
    return xarray.DataArray(bed, {"x": x, "y": y}), hf.Table(np.column_stack([t, level]), "hold")


def read_bed(path):
    """Heights or depths, on axes in metres or degrees. The sea at the low end of x tells which."""
    with xarray.open_dataset(path) as file:
        planes = [values.load() for values in file.values() if values.ndim == 2]
    if len(planes) != 1:
        raise SystemExit(f"{path} must hold one variable with two axes, and has {len(planes)}.")
    bed = planes[0].rename({name: name.lower()[:3] for name in planes[0].dims})
    if set(bed.dims) == {"lon", "lat"}:
        lon, lat = (METRES_PER_DEGREE * (bed[n] - bed[n].min()).values for n in ("lon", "lat"))
        shrink = np.cos(np.radians(float(bed.lat.mean())))
        bed = bed.rename(lon="x", lat="y").assign_coords(x=shrink * lon, y=lat)
    if set(bed.dims) != {"x", "y"}:
        raise SystemExit(f"The axes in {path} must be x and y, or lon and lat.")
    bed = bed.sortby(["x", "y"]).transpose("x", "y")
    return -bed if bed.isel(x=0).median() > 0 else bed


def near_the_shore(bed):
    """Three places, each a little off the last water along its line of y."""
    lines = (bed.isel(y=len(bed.y) * k // 5) for k in (1, 3, 4))
    return [(float(line.x[line < 0.05 * bed.min()].max()), float(line.y)) for line in lines]


def flood(bed, wave, gauges, points, manning):
    """`points` is the number of cells along x, and they are about square."""
    (west, east), (south, north) = (map(float, bed[name][[0, -1]]) for name in "xy")
    across = max(8, round(points * (north - south) / (east - west)))
    levels = {f"gauge{k}": f"(h + bed)(x={x}, y={y})" for k, (x, y) in enumerate(gauges, 1)}
    return hf.Problem(
        equations=[
            "dt(h) + div(q) = 0",
            "dt(q) + div(q*q/h) + g*h*grad(h + bed) = -g*n^2*sqrt(q@q)*q/h^(7/3)",
            f"(h + bed)(x={west}) = wave(t)",
            f"(ex@q)(x={east}) = 0",
            *(f"(ey@q)(y={end}) = 0" for end in (south, north)),
        ],
        domain={
            "x": hf.Axis((west, east), points, periodic=False),
            "y": hf.Axis((south, north), across, periodic=False),
        },
        fields={"h": "scalar", "q": "vector"},
        parameters={"g": 9.81, "n": manning, "bed": bed, "wave": wave},
        initial={"h": "max(-bed, 0)", "q": [0, 0]},
        outputs={"deepest": "peak(h)", "ground": "bed", **levels},
    )


def solve(problem, until):
    model = hf.Hybrid(hf.backends.FiniteDifferencePrior(problem), until / WRITES)
    return model.rollout(WRITES, samples=SAMPLES, progress="plain solver")


class Chart:
    """Pictures of a run, with shaded land. Arrays are `(x, y)`."""

    def __init__(self, run, gauges):
        self.run, self.gauges = run, gauges
        self.x, self.y = (run.coordinates[name] for name in "xy")
        self.bed, deepest = run["ground"][0], run["deepest"][-1]
        self.film = 1e-3 * deepest.max()  # Thinner water counts as none.
        self.flooded = np.ma.masked_where((self.bed <= 0) | (deepest < self.film), deepest)
        light = LightSource().hillshade(
            self.bed.T[::-1], 3, self.x[1] - self.x[0], self.y[1] - self.y[0]
        )
        self.land = LAND(self.bed.clip(0) / max(self.bed.max(), self.film))
        self.land[..., :3] *= 0.65 + 0.35 * light[::-1].T[..., None]

    def _show(self, axis, colours):
        edges = [1.5 * x[k] - 0.5 * x[j] for x in (self.x, self.y) for k, j in ((0, 1), (-1, -2))]
        axis.set(xlabel="x (m)", ylabel="y (m)")
        return axis.imshow(colours.swapaxes(0, 1), origin="lower", extent=edges)

    def draw_flooding(self, axis):
        sea = colormaps["Blues"](0.2 + 0.5 * self.bed / self.bed.min())
        self._show(axis, np.where(self.bed[..., None] > 0, self.land, sea))
        if self.flooded.count():
            depths = axis.pcolormesh(self.x, self.y, self.flooded.T, cmap="plasma_r", vmin=0)
            axis.figure.colorbar(depths, label="Greatest depth on land (m)", shrink=0.8)
            axis.set_title(f"The water climbs {self.bed[~self.flooded.mask].max():.3g} m")
        axis.contour(self.x, self.y, self.bed.T, [0], colors="k", linewidths=0.6)
        for number, place in enumerate(self.gauges, 1):
            axis.plot(*place, "o", color="w", markeredgecolor="k")
            axis.annotate(number, place, (-12, -4), textcoords="offset points")

    def draw_gauges(self, axes):
        for number, axis in enumerate(axes, 1):
            axis.plot(*self.run.history(f"gauge{number}"), label="hybridflow")
            axis.set_ylabel(f"Level at {number} (m)")
            axis.grid(alpha=0.3)
        axes[-1].set_xlabel("t (s)")

    def animation(self):
        h, figure = self.run["h"], Figure((7, 4.2), layout="constrained")
        levels, axis = h + self.bed, figure.subplots()
        most = np.quantile(abs(levels[h > self.film]), 0.998) or 1
        scale, image = ScalarMappable(Normalize(-most, most), SEA), self._show(axis, self.land)
        figure.colorbar(scale, ax=axis, label="Level (m)", shrink=0.8)

        def frame(k):
            colours = np.where(h[k, ..., None] > self.film, scale.to_rgba(levels[k]), self.land)
            image.set_data(colours.swapaxes(0, 1))
            axis.set_title(f"t = {self.run.times[k]:.4g} s")

        return FuncAnimation(figure, frame, len(h))

    def save(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        figure = Figure((8, 4.8), layout="constrained")
        self.draw_flooding(figure.subplots())
        figure.savefig(folder / "flooding.png", dpi=120)
        figure = Figure((7, 0.6 + 1.7 * len(self.gauges)), layout="constrained")
        self.draw_gauges(figure.subplots(len(self.gauges), sharex=True, squeeze=False)[:, 0])
        figure.savefig(folder / "gauges.png")
        self.animation().save(folder / "animation.gif", PillowWriter(fps=8), dpi=80)


def main(options):
    if bool(options.bed) != bool(options.wave):
        raise SystemExit("Give both --bed and --wave, or neither.")
    bed, wave = (
        (read_bed(options.bed), hf.Table(options.wave, "hold")) if options.bed else made_coast()
    )
    gauges = options.gauge or near_the_shore(bed)
    problem = flood(bed, wave, gauges, options.points or min(len(bed.x) - 1, 300), options.manning)
    Chart(solve(problem, options.until or wave.ends[1]), gauges).save(Path(options.out))
    print(f"Wrote flooding.png, gauges.png and animation.gif to {options.out}")
