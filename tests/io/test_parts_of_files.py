"""What a rank reads of a file is that part of the whole, to the last bit."""

import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st

import hybridflow as hf
from hybridflow.io import data_files
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import SERIAL
from hybridflow.problem.data.alignment import aligned
from hybridflow.problem.data.coefficients import FileField
from hybridflow.problem.grid import digest, holds_jump
from hybridflow.support.lazy import Mapped

AXES = hf.Axis((0, 1), 90), hf.Axis((0, 2), 70, False)
SPANS = st.tuples(st.integers(0, 69), st.integers(1, 30)).map(lambda x: slice(x[0], sum(x)))


@settings(max_examples=8)
@given(box=st.tuples(SPANS, SPANS), step=st.sampled_from([0, 1]))
def test_a_resampled_block(box, step):
    x, y = np.linspace(0.3, 1.3, 400, endpoint=False), np.linspace(2.1, -0.1, 333)
    values = np.sin(2 * np.pi * x) * np.cos(y[:, None]) + step * (y[:, None] > 1)
    grid = {name: axis.coordinates() for name, axis in zip("xy", AXES)}
    lazy = aligned(xarray.DataArray(values, {"y": y, "x": x}, ("y", "x")), grid, [True, False], "")
    whole = np.asarray(lazy)
    assert np.array_equal(lazy[(..., *box)], whole[box])
    exact = np.sin(2 * np.pi * grid["x"][:, None]) * np.cos(grid["y"]) + step * (grid["y"] > 1)
    assert abs(whole - exact).max() < (0.03 if step else 1e-8)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("order", "CF")
def test_a_block_of_an_archive(save, order, tmp_path, monkeypatch):
    monkeypatch.setattr(data_files, "launched_ranks", lambda: 2)
    values = np.asarray(np.random.default_rng(0).normal(size=(2, 7, 5)), np.float32, order)
    save(tmp_path / "a.npz", u=values, row=np.arange(3))
    found = data_files.npz(tmp_path / "a.npz")
    assert np.array_equal(found["u"][..., 2:6, ::2], values[:, 2:6, ::2])
    assert found["row"].tolist() == [0, 1, 2]


@pytest.mark.parametrize("rows", [slice(0), slice(8), slice(40, 41), slice(45, 90)])
def test_a_scan_in_slabs_sees_what_the_whole_shows(rows, monkeypatch):
    monkeypatch.setattr(blocks, "_SLAB_VALUES", 8 * 70)
    values = np.outer(np.sin(2 * np.pi * AXES[0].coordinates()), AXES[1].coordinates())
    values[rows] += 1
    field = FileField(Mapped(values), AXES)
    assert field.digest == digest(values)
    assert field.jumps == holds_jump(SERIAL, values, AXES) == (rows != slice(0))
