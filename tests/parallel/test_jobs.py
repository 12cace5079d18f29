"""Launchers and memory limits, as clusters set them."""

import sys

import pytest

import hybridflow as hf
from helpers import line
from hybridflow.backends import DedalusPrior, SpectralPrior
from hybridflow.backends.dedalus.imports import MPI
from hybridflow.parallel import launch
from hybridflow.problem import grid
from hybridflow.support.memory import available_bytes

SRUN = {"SLURM_PROCID": "3", "SLURM_STEP_NUM_TASKS": "16"}
HEAT = ["dt(u) = lap(u)"]


@pytest.fixture
def launched(monkeypatch):
    monkeypatch.setattr(launch, "_alone", False)
    return lambda variables: monkeypatch.setattr(launch.os, "environ", variables)


@pytest.mark.parametrize(
    "variables", [SRUN, {"PMIX_RANK": "2"}, {"PMI_RANK": "0", "PMI_SIZE": "4"}]
)
def test_tasks_that_mpi_does_not_see_as_one_job_are_refused(launched, variables):
    launched(variables)
    with pytest.raises(hf.InputError, match=r"MPI sees 1.*srun --mpi"):
        DedalusPrior(line(HEAT))
    assert DedalusPrior(line(HEAT), comm=MPI.COMM_SELF).group.size == 1


@pytest.mark.parametrize("variables", [SRUN, SRUN | {"PMIX_RANK": "3"}, {"SLURM_NTASKS": "16"}])
def test_a_torch_backend_runs_and_prints_in_any_task_of_an_allocation(launched, variables, capsys):
    launched(variables)
    hf.echo(len(hf.Hybrid(SpectralPrior(line(HEAT)), 0.1).rollout(1, progress=False)))
    assert capsys.readouterr().out == "2\n"


def test_a_rank_that_only_pmix_names_is_known(launched, capsys):
    launched({"PMIX_RANK": "1", "SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "1"})
    hf.echo("once")
    assert not capsys.readouterr().out
    with pytest.raises(hf.InputError, match="MPI sees 1"):
        hf.Hybrid(SpectralPrior(line(HEAT)), 0.1)


@pytest.mark.parametrize(
    ("entry", "limit"),
    [
        ("0::/job/task", "job/memory.max"),
        ("4:memory:/job/task", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_the_memory_check_heeds_a_control_group(tmp_path, monkeypatch, entry, limit):
    files = {"proc/self/cgroup": entry, f"sys/fs/cgroup/{limit}": "4000000\n"}
    for name, text in (files | {"sys/fs/cgroup/job/task/memory.max": "max\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(grid, "available_bytes", lambda: available_bytes(tmp_path))
    with pytest.raises(hf.InputError, match="limit is 10,000"):
        line(HEAT, points=10_001)


def test_echo_takes_the_options_of_print(capsys):
    hf.echo(1, 2, sep="-", end="!", file=sys.stderr, flush=False)
    assert capsys.readouterr().err == "1-2!"
