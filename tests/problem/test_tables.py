"""Tables from lists and from files, and steps that miss none of their data."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import hybridflow as hf
from helpers import line
from hybridflow.backends import SpectralPrior
from hybridflow.backends.registry import make_prior
from hybridflow.settings import BACKENDS

ROWS = [[0, 1.5], [0.25, -2], [1200, 1000.25]]
SAVED = {
    "plain": "0,1.5\n0.25,-2\n1200,1000.25\n",
    "titled": "Run 7, north wall\n\nt,P\n0,1.5\n\n0.25,-2\n,\n1200,1000.25\n",
    "semicolons": "Zeit (s);Leistung\r\n0;1,5\r\n0,25;−2\r\n;\r\n1.200,0;1.000,25\r\n",
    "quoted": '"t","P"\n"0","1,5"\n"0,25","-2"\n"1200","1000,25"\n',
    "tabs": "t\tP\n0\t1.5\n0.25\t-2\n7\tNaN\n1.2E+03\t1000.25\n",
    "spaces": "# t  P\n  0   1.5\n  0.25  -2.0  # a dip\n1200  1000.25",
    "falling": "1200,1000.25\n0.25,-2\n0,1.5\n",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", SAVED)
def test_a_file_is_read_as_it_was_saved(name, encoding, tmp_path):
    (tmp_path / "log.csv").write_bytes(SAVED[name].encode(encoding))
    assert hf.Table(tmp_path / "log.csv").rows.tolist() == ROWS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,a,b\n0,1,2\n1,2,3\n", r"2 columns of values \(a, b\)"),
        ("0,1\n1,oops\n2,3\n", "line 2"),
        ("t,a\n0,oops\n1,2\n2,3\n", "line 2"),
        ("t,a\n0 s,1\n1,2\n2,3\n", "line 2"),
        ("0,1\n2,1\n1,1\n3,1\n", "in order"),
        ("2026-01-01,1\n2026-01-02,2\n", 'unit = "h"'),
        ("0,1\n", "two or more rows"),
    ],
)
def test_a_doubtful_file_is_refused(text, message, tmp_path):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(hf.InputError, match=message):
        hf.Table(tmp_path / "log.csv")


def test_a_column_is_chosen_by_its_heading_or_its_number(tmp_path):
    (tmp_path / "log.csv").write_text("t,a,b\n0,1,2\n1,2,3\n")
    assert [hf.Table(tmp_path / "log.csv", column=c)(0.5) for c in ("a", "b", 3)] == [1.5, 2.5, 2.5]


def fed(table, **options):
    return line(["dt(u) = lap(u) + f(t)"], "0", 8, parameters={"f": hf.Table(table, **options)})


@pytest.mark.parametrize("backend", BACKENDS)
@settings(max_examples=5)
@given(seed=st.integers(0, 2**16))
def test_one_long_step_takes_in_a_whole_table(backend, seed):
    random = np.random.default_rng(seed)
    times = np.sort([0, 1, *random.uniform(0, 1, 5), *(0.4 + random.uniform(0, 1e-5, 3))])
    values = random.normal(size=10) / np.gradient(times) / 10
    problem = fed(np.column_stack([times, values]))
    end = make_prior(problem, {"backend": backend}).step(problem.initial_state(), 1.0)
    assert float(end.mean()) == pytest.approx(
        (np.diff(times) * (values[1:] + values[:-1])).sum() / 2, abs=1e-6
    )


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("source", "total"),
    [
        ("1e4*((t > 0.613) & (t < 0.6131))", 1),
        ("1e4*exp(-((t - 0.613)/1e-4)^2)", np.pi**0.5),
        ("1e4*sech((t - 0.613)*1e4)^2", 2),
        ("1e4*max(0, 1 - 1e4*abs(t - 0.613))", 1),
        ("10*(sin(20*pi*t) > 0.999)", 10 * np.arccos(0.999) / np.pi),
        ("2*sin(64*pi*t)^2", 1),
    ],
)
def test_no_step_jumps_over_a_pulse(backend, source, total):
    problem = line([f"dt(u) = lap(u) + {source}"], "0", 8)
    end = make_prior(problem, {"backend": backend}).step(problem.initial_state(), 1.0)
    assert float(end.mean()) == pytest.approx(total, rel=1e-3)


@pytest.mark.parametrize(("beyond", "total"), [("hold", 4.5), ("repeat", 2.25)])
def test_past_its_end_a_table_holds_or_repeats_only_if_asked(beyond, total):
    rows = [[0, 0], [1, 2]]
    with pytest.raises(hf.InputError, match=r"runs from 0 to 1, but is needed at 2\.5"):
        hf.Hybrid(SpectralPrior(fed(rows)), 0.25).rollout(10)
    run = hf.Hybrid(SpectralPrior(fed(rows, beyond=beyond)), 0.25).rollout(10)
    assert run["u"][-1] == pytest.approx(total - 0.5 * (beyond == "hold"), rel=1e-5)


def test_a_table_of_the_state_stops_the_run_at_its_end_and_keeps_the_steps(tmp_path):
    problem = line(["dt(u) = k(u)"], "1", 8, parameters={"k": {"table": [[0, 0], [2, 2]]}})
    with pytest.raises(hf.InputError, match=r"table k runs from 0 to 2.*Steps 0 to 6"):
        hf.Hybrid(SpectralPrior(problem), 0.1).rollout(10, out=tmp_path / "run.h5")
    assert hf.Trajectory(tmp_path / "run.h5")["u"][-1] == pytest.approx(np.exp(0.6), rel=1e-5)


def test_a_run_goes_on_at_the_time_of_its_first_state(tmp_path):
    problem = line(["dt(u) = 2*t"], "0", 8, outputs={"miss": "ave(u) - t^2"})
    model = hf.Hybrid(SpectralPrior(problem), 0.5, dtype=torch.float64)
    model.rollout(2, out=tmp_path / "first.h5")
    for start in (tmp_path / "first.h5", problem.state({"u": "t^2"}, t=1)):
        run = model.rollout(2, initial=start)
        assert run.times.tolist() == [1, 1.5, 2] and abs(run["miss"]).max() < 1e-9
    assert float(model.step(model.step(problem.initial_state())).mean()) == pytest.approx(1)
    with pytest.raises(hf.InputError, match="has no time"):
        model.step(2 * model.step(problem.initial_state()))


def test_a_users_prior_is_told_the_time_or_its_user_is_warned():
    class Midpoint:
        problem, points = line(["dt(u) = a*t"], "0", 8, parameters={"a": 2}), (8,)

        def step(self, state, tau, t, parameters):
            return state + tau * parameters["a"] * (t + tau / 2)

    class Blind(Midpoint):
        def step(self, state, tau):
            return state

    assert hf.Hybrid(Midpoint(), 0.5).rollout(4)["u"][-1] == pytest.approx(4)
    with pytest.warns(hf.HybridflowWarning, match="not told the time"):
        hf.Hybrid(Blind(), 0.5)
