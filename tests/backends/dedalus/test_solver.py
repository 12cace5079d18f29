"""`build_solver` against Dedalus's own solver: every geometry and scheme, and scripts' habits."""

import h5py
import numpy as np
import pytest
import torch
from scipy import sparse, special

import hybridflow as hf
from backends.dedalus.geometries import PROBLEMS, gap, posed, sizes
from hybridflow.backends.dedalus import build_solver, d3, expressions
from hybridflow.backends.dedalus.internals import SCHEMES
from hybridflow.backends.dedalus.probing import matrix_of
from hybridflow.backends.lifted import factors
from hybridflow.backends.lifted.operations import FUNCTIONS
from remote_device import REMOTE, counted, remote_device

pytestmark = pytest.mark.slow


def both(build, scheme, run, **options):
    """Our problem and Dedalus's, after `run(ivp, solver)` has been called on each."""
    ours, theirs = build(), build()
    solver = build_solver(ours, scheme, **options)
    results = run(ours, solver), run(theirs, theirs.build_solver(scheme))
    return gap(ours, theirs), solver, results


def stepping(steps):
    return lambda _, solver: [solver.step(size) for size in sizes(steps)]


@pytest.mark.parametrize(("name", "scheme"), list(zip(PROBLEMS, ["RK222", "SBDF2"] * 10)))
def test_every_geometry_is_lifted_and_agrees(name, scheme):
    error, solver, _ = both(PROBLEMS[name], scheme, stepping(12))
    assert error < 1e-11 and solver.report["unlifted"] == []


@pytest.mark.parametrize("scheme", SCHEMES.values())
def test_every_scheme_agrees_over_a_hundred_changing_steps(scheme):
    assert both(PROBLEMS["line"], scheme, stepping(102))[0] < 1e-12


def test_float32_does_not_drift():
    def decaying():
        x = d3.Coordinate("x")
        dist = d3.Distributor(x, dtype=np.float64)
        u = dist.Field(name="u", bases=d3.RealFourier(x, 8, (0, 1)))
        return posed([u], locals(), "dt(u) - 1e-3*lap(u) = 1e-2*u*u", rough=[u])

    error, solver, _ = both(decaying, "RK111", stepping(900), dtype=np.float32)
    assert 1e-9 < error < 5e-6 and solver.report["dtype"] == "float32"


def test_a_script_keeps_its_cfl_handlers_and_restarts(tmp_path):
    def run(ivp, solver):
        _, b, u, *_ = ivp.variables
        folder = tmp_path / type(solver).__name__
        solver.evaluator.add_file_handler(folder, iter=4).add_tasks(solver.state)
        cfl = d3.CFL(solver, 0.003, cadence=2, safety=0.02, max_dt=0.05)
        cfl.add_velocity(u)
        flow = d3.GlobalFlowProperty(solver, cadence=3)
        flow.add_property(u @ u, name="square")
        solver.stop_iteration, seen = 11, []
        while solver.proceed:
            solver.step(cfl.compute_timestep())
            seen += [solver.sim_time, flow.max("square"), b["g"].max()]
        path = folder / f"{folder.name}_s1.h5"
        solver = (
            type(solver)(ivp, "RK222")
            if "Lifted" not in folder.name
            else build_solver(ivp, "RK222")
        )
        solver.load_state(path, 1)
        solver.step(0.002)
        with h5py.File(path) as file:
            return np.r_[seen, solver.sim_time, file["tasks/b"][:].ravel()]

    error, _, (ours, theirs) = both(PROBLEMS["channel"], "SBDF2", run)
    assert error < 1e-11 and np.allclose(ours, theirs, 0, 1e-11)


@pytest.mark.parametrize("device", ["cpu", REMOTE])
def test_a_script_may_change_any_field_between_steps(device):
    def run(ivp, solver):
        u, s, *_ = ivp.variables
        mask, random = ivp.namespace["mask"], np.random.default_rng(0)
        for step in range(9):
            solver.step(0.004)
            if step % 3 == 0:
                s["g"] = np.maximum(s["g"], 0)
            if step == 5:
                u["g", 1] = np.cos(np.arange(16))
            if step % 4 == 1:
                u.data *= 0.9
            if step % 2:
                mask["g"] += 0.1 * random.normal(size=(18, 24))

    with remote_device():
        assert both(PROBLEMS["shear"], "RK443", run, device=device)[0] < 1e-11


def test_a_script_may_rebuild_its_matrices_and_restart_or_replace_its_scheme():
    def build():
        x = d3.Coordinate("x")
        dist = d3.Distributor(x, dtype=np.float64)
        u, nu = dist.Field(name="u", bases=d3.RealFourier(x, 8, (0, 1))), dist.Field()
        nu["g"] = 0.01
        return posed([u], locals(), "dt(u) - nu*lap(u) = u*u", rough=[u])

    def run(ivp, solver):
        stepping(3)(ivp, solver)
        ivp.namespace["nu"]["g"] = 0.5
        solver.build_matrices()
        solver.timestepper._LHS_params, solver.timestepper._iteration = None, 0
        stepping(3)(ivp, solver)
        solver.timestepper = d3.RK222(solver)
        stepping(3)(ivp, solver)

    assert both(build, "SBDF2", run)[0] < 1e-12


def test_dedalus_evaluates_what_cannot_be_lifted_and_the_report_names_it():
    def build():
        x = d3.Coordinate("x")
        dist = d3.Distributor(x, dtype=np.float64)
        u, random = (
            dist.Field(name="u", bases=d3.RealFourier(x, 16, (0, 1), dealias=2)),
            np.random.default_rng(1),
        )

        def kicks():
            return random.normal(size=32) * u["g"].max()

        noise = d3.GeneralFunction(dist, u.domain, (), np.float64, "g", kicks)
        ramp, bessel = d3.UnaryGridFunction(hf.Table([[-1, 0], [0, 0], [1, 3]]), u), special.j0(u)
        return posed([u], locals(), "dt(u) - 0.01*lap(u) = noise + ramp*u + u*bessel", rough=[u])

    def run(ivp, solver):
        solver.evaluator.add_dictionary_handler(iter=2).add_task(ivp.namespace["noise"])
        stepping(6)(ivp, solver)

    error, solver, _ = both(build, "RK222", run)
    assert error < 1e-12 and solver.report["unlifted"] == ["kicks()", "j0(u)"]


def test_a_program_that_disagrees_with_dedalus_is_not_used(monkeypatch):
    def nearly(*given):
        return 1.000001 * matrix_of(*given)

    monkeypatch.setattr(expressions, "matrix_of", nearly)
    error, solver, _ = both(PROBLEMS["line"], "RK222", stepping(6))
    assert error < 1e-12 and solver.report["unlifted"] == ["the whole right side"]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_is_that_of_numpy(name):
    function = getattr(np, name, None) or getattr(special, name)
    real = np.array([-1.7, -0.4, 0.3, 1.2])
    for x in [real] + [real * (1 + 0.6j)] * ("D->D" in function.types and "erf" not in name):
        with np.errstate(invalid="ignore"):
            assert np.allclose(FUNCTIONS[name](torch.tensor(x)), function(x), 1e-14, equal_nan=True)


@pytest.mark.parametrize("seed", range(4))
def test_probes_recover_any_product_of_banded_and_dense_matrices(seed):
    random = np.random.default_rng(seed)
    shape = random.integers(1, 12, 3)
    parts = [np.triu(np.tril(random.normal(size=(n, n)), random.integers(n)), -1) for n in shape]
    matrix = sparse.kron(parts[0], sparse.kron(parts[1], parts[2]))
    assert abs(matrix_of(lambda x: matrix @ x.ravel(), shape) - matrix).max() < 1e-15
    assert matrix_of(lambda x: x.ravel() ** 2, shape) is None


@pytest.mark.parametrize("device", ["cpu", REMOTE])
@pytest.mark.parametrize("shift", [0, 1j])
def test_factors_invert_blocks_of_any_sizes_and_have_an_adjoint(device, shift, monkeypatch):
    monkeypatch.setattr(factors, "_PANEL_ENTRIES", 0)
    random = np.random.default_rng(0)
    blocks = [
        np.triu(random.normal(size=(n, n)), -2) + (9 + shift) * np.eye(n)[::-1]
        for n in (70, 1, 3, 3, 45)
    ]
    matrix = sparse.block_diag(blocks, "csr")
    inverse, right = factors.Factors.of(matrix, np.ones(122)), random.normal(size=(122, 2)) + shift
    with remote_device():
        for solve, whole in (inverse, matrix), (inverse.adjoint, matrix.T.conj()):
            found = solve(torch.tensor(right).to(device)).numpy(force=True)
            assert abs(whole @ found - right).max() < 1e-10


@pytest.mark.parametrize(("name", "scheme"), [("channel", "RK222"), ("sphere", "SBDF2")])
def test_a_step_on_a_device_copies_nothing_and_agrees(name, scheme):
    def run(_, solver):
        for step in range(104):  # The hundredth makes the state real again.
            with counted() as count:
                solver.step(0.002) if step < 5 or step > 98 else setattr(solver, "iteration", step)
            assert step < 4 or not count.crossings

    with remote_device():
        assert both(PROBLEMS[name], scheme, run, device=REMOTE)[0] < 1e-11


def test_wrong_arguments_are_named():
    ivp = PROBLEMS["line"]()
    with pytest.raises(hf.InputError, match="RK222"):
        build_solver(ivp, "RK22")
    with pytest.raises(hf.InputError, match="dtype"):
        build_solver(ivp, "RK222", dtype=np.float16)
    with pytest.raises(hf.InputError, match="boundary value"):
        build_solver(d3.LBVP(ivp.variables), "RK222")
