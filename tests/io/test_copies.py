"""A rollout survives being copied, and what the systems below it may lack."""

import errno
import os
import shutil

import h5py
import numpy as np
import pytest
import torch

import hybridflow as hf
from helpers import line
from hybridflow.backends import SpectralPrior
from hybridflow.io.rollouts.shared_files import checksum, file_system
from hybridflow.parallel.decomposition import SERIAL


class Interrupt:
    left = np.inf

    def __call__(self, state, before):
        self.left -= 1
        if self.left < 0:
            self.left = np.inf
            raise KeyboardInterrupt
        return state


def rewritten(source, target, **options):
    """As h5repack does it: each dataset has only the rows that it showed."""
    with (
        h5py.File(source) as old,
        h5py.File(target, "w", track_order=options.get("track_order")) as new,
    ):
        new.attrs.update(old.attrs)
        for group in old.values():
            for data in group.values():
                copy = new.create_dataset(data.name, data=data[()], **options)
                copy.attrs.update({k: v for k, v in data.attrs.items() if not k.endswith("_LIST")})


COPIES = {
    "moved": shutil.move,
    "repacked": rewritten,
    "compressed": lambda *paths: rewritten(*paths, compression="gzip"),
    "ordered": lambda *paths: rewritten(*paths, track_order=True),
}


@pytest.mark.parametrize("way", COPIES)
def test_a_copy_of_an_interrupted_rollout_resumes(way, tmp_path):
    interrupt = Interrupt()
    model = hf.Hybrid(SpectralPrior(line(["dt(u) = lap(u)"]), 16), 0.01, projections=[interrupt])
    whole, interrupt.left = model.rollout(100), 50
    with pytest.raises(KeyboardInterrupt):
        model.rollout(100, out=tmp_path / "run.h5")
    COPIES[way](tmp_path / "run.h5", tmp_path / "copy.h5")
    assert 1 < len(hf.Trajectory(tmp_path / "copy.h5")) < 101
    run = model.rollout(100, out=tmp_path / "copy.h5", resume=True)
    assert np.array_equal(run["u"], whole["u"])
    assert np.array_equal(run.coordinates["x"], whole.coordinates["x"])


def test_a_rollout_needs_neither_fallocate_nor_h5pys_defaults(monkeypatch):
    def unsupported(*_):
        raise OSError(errno.EOPNOTSUPP, "not supported")

    monkeypatch.setattr(os, "posix_fallocate", unsupported)
    monkeypatch.setattr(h5py.get_config(), "track_order", True)
    run = hf.Hybrid(SpectralPrior(line(["dt(u) = -u"], "1", outputs={"x": "2*u"})), 0.5).rollout(2)
    assert run.to_xarray()["x (output)"][-1].values == pytest.approx(2 / np.e)


def test_the_checksum_is_pinned(monkeypatch):
    monkeypatch.delattr(np.random, "default_rng")
    assert checksum(SERIAL, np.arange(12.0).reshape(1, 2, 6), (6,)) == 774877478912


def test_the_file_system_of_a_path_is_that_of_its_nearest_mount(tmp_path):
    (tmp_path / "mounts").write_text(f"a / ext4 rw\nb:/c {tmp_path}/my\\040home nfs4 rw\n")
    kinds = [
        file_system(tmp_path / name, tmp_path / "mounts") for name in ("my home/f", "my homes")
    ]
    assert kinds == ["nfs4", "ext4"]


def test_a_snapshot_whose_parts_are_missing_is_refused(tmp_path):
    with h5py.File(tmp_path / "part.h5", "w") as file:
        file["u"] = np.full((1, 32), 2.0)
    layout = h5py.VirtualLayout((1, 32), float)
    layout[:] = h5py.VirtualSource("part.h5", "u", (1, 32))
    with h5py.File(tmp_path / "whole.h5", "w") as file:
        file.create_group("tasks").create_virtual_dataset("u", layout)
        file["scales/sim_time"] = [0.0]
    problem = line(["dt(u) = -u"])
    assert (problem.state(tmp_path / "whole.h5") == 2).all()
    (tmp_path / "part.h5").unlink()
    with pytest.raises(hf.InputError, match=r"needs part\.h5"):
        problem.state(tmp_path / "whole.h5")


def test_training_seeds_no_gpu_and_convolves_without_tf32(monkeypatch):
    seen, cudnn = set(), torch.backends.cudnn

    class Spy(torch.nn.Conv1d):
        def forward(self, state, predicted):
            seen.add(cudnn.conv.fp32_precision if hasattr(cudnn, "conv") else cudnn.allow_tf32)
            return super().forward(state)

    monkeypatch.setattr(torch.cuda, "manual_seed_all", pytest.fail)
    model = hf.Hybrid(SpectralPrior(line(["dt(u) = -u^3"]), 8), 0.1, corrector=Spy(1, 1, 1))
    with pytest.warns(hf.HybridflowWarning):
        model.fit(4, recipe="paper", iterations=2, progress=False)
    assert seen <= {"ieee", False} and seen and cudnn.allow_tf32
