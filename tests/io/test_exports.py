"""Runs in the formats of other tools, and as pictures of single fields."""

from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import xarray
from PIL import Image

import hybridflow as hf
from helpers import TWO_PI, example, line
from hybridflow.backends import DedalusPrior, SpectralPrior

QUIET = {"progress": False}


@pytest.fixture(scope="module")
def run():
    """Two decaying waves, so that each value is known wherever a file puts it."""
    problem = hf.Problem(
        ["dt(w) = lap(w)", "dt(u) = -u"],
        {"x": hf.Axis((0, TWO_PI), 12), "y": hf.Axis((0, TWO_PI), 8)},
        {"w": "scalar", "u": "vector"},
        initial={"w": "sin(x + 2*y)", "u": ["cos(x)", "sin(y)"]},
        outputs={"energy": "ave(w^2)", "profile": "ave(u@ey, x)"},
    )
    return hf.Hybrid(SpectralPrior(problem), 0.1).rollout(4, every=2, estimate=True, **QUIET)


def test_xarray_opens_the_netcdf_file_as_it_is(run, tmp_path):
    run.save(tmp_path / "a.NC")
    with xarray.open_dataset(tmp_path / "a.NC") as data:
        t, x, y = data.t, data.x, data.y
        assert abs(data.w - np.exp(-5 * t) * np.sin(x + 2 * y)).max() < 1e-6
        assert abs(data.profile - np.exp(-t) * np.sin(y)).max() < 1e-6
        assert data.energy.dims == ("t",) and data.u.shape == (3, 2, 12, 8)
        assert list(data.step) == [0, 2, 4] and data.estimated_error_of_w.max() < 1e-5
        assert data.attrs["Conventions"].startswith("CF-")


def test_a_sweep_of_a_complex_field_keeps_its_parameter_and_both_parts(tmp_path):
    more = {"fields": {"u": "complex"}, "parameters": {"step": 1.0}}
    model = hf.Hybrid(SpectralPrior(line(["dt(u) = 1j*step*u"], "cos(x)", 8, **more)), 0.1)
    model.rollout(2, parameters={"step": [1, 3]}, **QUIET).save(tmp_path / "a.nc")
    with xarray.open_dataset(tmp_path / "a.nc") as data:
        exact = np.exp(1j * data.step_ * data.t) * np.cos(data.x)
        assert abs(data.u_real + 1j * data.u_imag - exact).max() < 1e-5
    with pytest.raises(hf.InputError, match=r"run\.save"):
        model.rollout(2, out=tmp_path / "b.nc")


def xdmf_grids(path):
    """The time, the positions and the attributes of each grid, by the format's specification."""

    def values(item):
        name, dataset = item.text.split(":")
        with h5py.File(path.parent / name) as file:
            assert file[dataset].shape == tuple(map(int, item.get("Dimensions").split()))
            return file[dataset][:]

    for grid in ElementTree.parse(path).findall("Domain/Grid/Grid"):
        fields = {x.get("Name"): values(x[0]) for x in grid.findall("Attribute")}
        yield (
            float(grid.find("Time").get("Value")),
            list(map(values, grid.find("Geometry"))),
            fields,
        )


def test_xdmf_has_each_value_at_its_place_and_time(run, tmp_path):
    run.save(tmp_path / "a.xdmf")
    grids = list(xdmf_grids(tmp_path / "a.xdmf"))
    assert len(grids) == 3
    for t, (x, y, _), fields in grids:
        x, y = np.meshgrid(x, y)
        assert np.allclose(fields["w"], np.exp(-5 * t) * np.sin(x + 2 * y), atol=1e-6)
        flow = np.exp(-t) * np.stack([np.cos(x), np.sin(y), 0 * x], -1)
        assert np.allclose(fields["u"], flow, atol=1e-6)
    with pytest.raises(hf.InputError, match="exists"):
        run.save(tmp_path / "a.xdmf")


@pytest.mark.slow
def test_xdmf_puts_a_sphere_in_space(tmp_path):
    prior = DedalusPrior(example("sphere")["build"], (8, 4), 1, target=(8, 4))
    hf.Hybrid(prior, 0.01).rollout(1, **QUIET).save(tmp_path / "a.xdmf")
    _, (x, y, z), fields = next(xdmf_grids(tmp_path / "a.xdmf"))
    assert np.allclose(x**2 + y**2 + z**2, 1) and set(fields) == {"h", "u 0", "u 1"}
    nearness = z * np.cos(1) - x * np.sin(1)  # to the centre of the example's mound
    assert fields["h"].argmax() == nearness.argmax()


def test_a_named_field_is_drawn_at_its_time_and_a_number_against_time(run, tmp_path):
    (image,) = run.plot("w", time=0.21).axes[0].images
    assert np.allclose(image.get_array().T, run["w"][1])
    assert np.allclose(run.plot("energy").axes[0].lines[0].get_ydata(), run["energy"])
    run.animate("u").save(tmp_path / "u.gif")
    with Image.open(tmp_path / "u.gif") as gif:
        assert gif.n_frames == 3
    for ask, message in ((lambda: run.plot("W"), "'w'"), (lambda: run.plot(time=9), "0 to 0.4")):
        with pytest.raises(hf.InputError, match=message):
            ask()
