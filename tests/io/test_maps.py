"""NetCDF files, rasters and MATLAB files mean what their conventions say."""

import h5py
import numpy as np
import pytest
import rasterio
import xarray as xr

import hybridflow as hf


def read(value, **domain):
    problem = hf.Problem(["dt(u) = -u"], domain, {"u": "scalar"}, initial={"u": value})
    return problem.initial_state()[0, 0].numpy()


@pytest.fixture
def saved(tmp_path):
    def save(array, **more):
        array.rename("u").to_netcdf(tmp_path / "u.nc", encoding={"u": {"_FillValue": None}})
        return {"file": tmp_path / "u.nc", **more}

    return save


@pytest.mark.parametrize(
    ("gap", "notes"),
    [(9.969209968386869e36, {}), (-999, {"valid_range": [-9.0, 9]}), (99, {"valid_max": 9.0})],
)
def test_unmarked_gaps_are_no_data(gap, notes, saved):
    x = np.arange(16) / 16
    given = saved(xr.DataArray(np.where(x == 0.75, gap, 1.0), {"x": x}, attrs=notes))
    assert read(given, x=hf.Axis((0, 0.5), 6, False)) == pytest.approx(1)
    for value in (given, xr.load_dataarray(given["file"])):
        with pytest.raises(hf.InputError, match="NaN"):
            read(value, x=hf.Axis((0, 1), 16))


def test_a_file_that_is_cut_short_is_refused(tmp_path):
    data = xr.DataArray(np.ones(8), dims="x", name="u").to_netcdf(engine="scipy")
    (tmp_path / "u.nc").write_bytes(data[:-8])
    with pytest.raises(hf.InputError, match="Cannot read values"):
        read({"file": tmp_path / "u.nc"}, x=hf.Axis((0, 1), 8, False))


@pytest.mark.parametrize("dim", ["n", "x"])
def test_axes_may_name_a_coordinate(dim, saved):
    axis, s = hf.Axis((0, 1), 8, False), np.linspace(0, 1, 8) ** 2
    array = xr.DataArray(3 * s, {dim: np.arange(8), "s": (dim, s)}, [dim])
    assert read(saved(array, axes={"x": "s"}), x=axis) == pytest.approx(3 * axis.coordinates())
    with pytest.raises(hf.InputError, match="no axis 'r'"):
        read(saved(array, axes={"x": "r"}), x=axis)


def test_depths_become_heights(saved):
    depth = np.linspace(0, 100, 11)
    array = xr.DataArray(depth, {"z": ("z", depth, {"positive": "down"})})
    below, above = hf.Axis((-100, 0), 8, False), hf.Axis((0, 100), 8, False)
    assert read(saved(array), z=below) == pytest.approx(-below.coordinates())
    assert read(saved(array, positive="down"), z=above) == pytest.approx(above.coordinates())
    with pytest.raises(hf.InputError, match='positive = "down"'):
        read(saved(array), z=above)


@pytest.mark.parametrize(
    ("lon", "bounds", "periodic"),
    [
        (np.arange(0, 360, 2.5), (-40, -10), True),
        (np.arange(0, 361, 2.5), (-20, 20), False),
        (np.arange(-180, 180, 2.5), (0, 360), True),
        (np.arange(300, 355, 2.5), (-40, -10), False),
        (np.r_[150:180:2.5, -180:-150:2.5], (160, 200), False),
    ],
)
def test_longitudes_wrap_at_a_whole_turn(lon, bounds, periodic, saved):
    axis, array = hf.Axis(bounds, 14, periodic), xr.DataArray(np.sin(np.radians(lon)), {"lon": lon})
    found = read(saved(array, axes={"x": "lon"}), x=axis)
    assert found == pytest.approx(np.sin(np.radians(axis.coordinates())), abs=1e-6)


def test_data_longer_than_the_period_are_not_wrapped():
    with pytest.raises(hf.InputError, match="runs from 0 to 99"):
        read(xr.DataArray(np.arange(100.0), {"x": np.arange(100)}), x=hf.Axis((-40, -10), 8))


@pytest.mark.parametrize("driver", ["AAIGrid", "GTiff"])
def test_a_raster_has_its_northern_row_first(driver, tmp_path):
    x, y = 105 + 10 * np.arange(8), 75 - 10 * np.arange(8)
    values = x / 7 + 2.0 * y[:, None]
    values[0, 7] = -9999
    place = rasterio.Affine(10, 0, 100, 0, -10, 80)
    options = {"dtype": "float64", "nodata": -9999, "transform": place}
    with rasterio.open(tmp_path / "bed", "w", driver, 8, 8, 1, **options) as file:
        file.write(values, 1)
    given, east = {"file": tmp_path / "bed"}, hf.Axis((100, 180), 8, False)
    found = read(given, x=east, y=hf.Axis((0, 60), 6, False))
    assert found == pytest.approx(x[:, None] / 7 + 2 * y[:1:-1], rel=1e-12)
    with pytest.raises(hf.InputError, match="NaN"):
        read(given, x=east, y=hf.Axis((0, 80), 8, False))


def test_text_in_a_matlab_file_is_no_field(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["u"], file["v"] = np.array([[*b"a remark"]], np.uint16).T, np.ones((8, 1))
        file["u"].attrs["MATLAB_class"] = np.bytes_("char")
        file["v"].attrs["MATLAB_class"] = np.bytes_("double")
    assert read({"file": tmp_path / "a.mat"}, x=hf.Axis((0, 1), 8)) == pytest.approx(1)
