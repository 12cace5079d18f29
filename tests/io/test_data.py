"""Fields from labelled arrays and from files, by their own axes."""

import tracemalloc

import h5py
import numpy as np
import pytest
import xarray as xr
from scipy.io import savemat

import hybridflow as hf
from helpers import line
from hybridflow import cases
from hybridflow.problem.interpolation import interpolation

DOMAIN = {"x": hf.Axis((0, 1), 16), "y": hf.Axis((0, 2), 12, False)}


def field(x, y):
    return np.sin(2 * np.pi * x) + 0.3 * y**2


def labelled(x, y):
    return xr.DataArray(field(x[:, None], y), {"x": x, "y": y}, ("x", "y"))


X, Y = (axis.coordinates() for axis in DOMAIN.values())
EXPECTED, NODES = field(X[:, None], Y), labelled(np.linspace(0, 1, 61), np.linspace(0, 2, 31))


def read(value):
    """It must mean the same as an initial state and as a parameter."""
    problem = hf.Problem(["dt(T) = k*T"], DOMAIN, {"T": "scalar"}, {"k": value}, {"T": value})
    assert np.array_equal(problem.arrays["k"], problem.initial_state()[0, 0])
    return problem.arrays["k"]


@pytest.mark.parametrize(
    "array",
    [
        labelled(X, Y).T,
        labelled(X, Y[::-1]),
        labelled(X - 0.5, Y),
        labelled(np.arange(50) / 50 + 0.013, Y),
        NODES,
        NODES.rename(x="X").expand_dims("time"),
    ],
)
def test_an_array_is_read_by_its_coordinates(array):
    assert abs(read(array) - EXPECTED).max() < 1e-5


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.ma.masked_greater(EXPECTED, 1), "masked values"),
        (NODES.where(NODES < 1), "NaN"),
        (NODES.rename(x="lon", y="lat"), "axes = "),
        (labelled(X, 1e-3 * Y), "Check their units"),
        (NODES.expand_dims(time=2), "several times"),
    ],
)
def test_a_doubtful_array_is_refused(value, message):
    with pytest.raises(hf.InputError, match=message):
        read(value)


def test_a_cliff_is_resampled_without_overshoot():
    found = read(1.0 * (NODES > 0.4))
    assert found.min() >= -1e-12 and found.max() <= 1 + 1e-12


def packed(path):
    encoding = {"z": {"dtype": "int32", "scale_factor": 1e-7, "_FillValue": -1}}
    data = xr.Dataset({"z": NODES.T, "other": NODES}).rename(x="lon", y="lat")
    data.to_netcdf(path, engine="h5netcdf", encoding=encoding)
    return {"variable": "z", "axes": {"x": "lon", "y": "lat"}}


def points(path):
    rows = np.random.default_rng(0).permutation(NODES.to_dataframe("z").reset_index().to_numpy())
    np.savetxt(path, rows[:, [1, 0, 2]], delimiter=",", header="y (m),x (m),depth", comments="")


def meshes(path):
    x, y = np.meshgrid(NODES.x, NODES.y)
    savemat(path, {"X": x, "Y": y, "Z": field(x, y)})


def version_7_3(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["z"] = EXPECTED.T


WRITERS = {
    "classic.nc": lambda path: NODES.T.rename("z").to_netcdf(path, engine="scipy"),
    "packed.nc": packed,
    "matrix.csv": lambda path: np.savetxt(path, EXPECTED, delimiter=","),
    "commas.csv": lambda path: path.write_text(
        "\n".join(";".join(map(str, row)) for row in EXPECTED).replace(".", ",")
    ),
    "points.csv": points,
    "matrix.mat": lambda path: savemat(path, {"z": EXPECTED, "g": 9.81}),
    "vectors.mat": lambda path: savemat(path, {"z": NODES.values.T, "x": NODES.x, "y": NODES.y}),
    "meshes.mat": meshes,
    "large.mat": version_7_3,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_gives_its_field(name, tmp_path):
    more = WRITERS[name](tmp_path / name)
    given = {"file": tmp_path / name} | (more if isinstance(more, dict) else {})
    assert abs(read(given) - EXPECTED).max() < 1e-5


@pytest.mark.parametrize("suffix", ["", ".dat", ".csv", ".nc"])
@pytest.mark.parametrize("name", ["classic.nc", "packed.nc", "matrix.csv", "matrix.mat"])
def test_a_file_is_known_by_its_contents(name, suffix, tmp_path):
    more = WRITERS[name](tmp_path / name)
    given = {"file": (tmp_path / name).rename(tmp_path / f"data{suffix}")}
    assert abs(read(given | (more if isinstance(more, dict) else {})) - EXPECTED).max() < 1e-5


@pytest.mark.parametrize("name", ["large.mat", "large.h5", "large"])
def test_the_header_of_a_matlab_file_outranks_its_hdf5(name, tmp_path):
    version_7_3(tmp_path / name)
    with (tmp_path / name).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert np.array_equal(read({"file": tmp_path / name}), EXPECTED)


def test_a_case_file_finds_its_data_beside_it(tmp_path):
    (tmp_path / "u.csv").write_text("x;u\n0;1\n0,5;2\n1;3\n")
    (tmp_path / "case.toml").write_text(
        'equations = ["dt(u) = -u"]\ndomain.x = { bounds = [0, 1], points = 8, periodic = false }\n'
        'fields.u = "scalar"\ninitial.u = { file = "u.csv" }\ntime.until = 1'
    )
    problem = cases.load(tmp_path / "case.toml").problem
    assert problem.initial_state()[0, 0].numpy() == pytest.approx(
        1 + 2 * problem.coordinates()["x"]
    )


@pytest.mark.parametrize("walls", [False, True])
def test_a_parameter_costs_no_more_than_its_points(walls):
    tracemalloc.start()
    problem = line(
        ["dt(u) = k*u"], "1", 20_000, walls, parameters={"k": np.cos}, outputs={"at": "u(x=0.5)"}
    )
    run = hf.Hybrid(hf.backends.FiniteDifferencePrior(problem, 5000, 4), 0.1).rollout(1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert run["at"][-1] == pytest.approx(np.exp(0.1 * np.cos(0.5)), rel=1e-5) and peak < 3e8


@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_long_series_is_interpolated_as_a_short_one(order):
    axis, x = hf.Axis((0, "2*pi"), 3000), np.random.default_rng(0).uniform(0, 7, 1000)
    found = interpolation(axis, x, order) @ np.sin(1400 * axis.coordinates())[:, None]
    assert abs(found[:, 0] / 1400**order - np.sin(1400 * x + order * np.pi / 2)).max() < 1e-9


def test_too_many_chebyshev_points_are_refused():
    axis = hf.Axis((0, 1), 50_000, False, "chebyshev")
    with pytest.raises(hf.UnsupportedError, match="chebyshev points are too many"):
        hf.Problem(["dt(u) = -u"], {"x": axis}, {"u": "scalar"}, initial={"u": 1})
