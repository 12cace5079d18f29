"""`Hybrid`, the user's model: a cheap solver with a corrector, to train, run, save and load."""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from hybridflow.accuracy.runs import PlanCertifier
from hybridflow.backends.registry import as_stored, at_points, stored_prior
from hybridflow.errors import InputError, OtherRunError, count, warn
from hybridflow.io import tensor_files
from hybridflow.io.records import Report, SavedModel
from hybridflow.io.rollouts.files import predates_means
from hybridflow.io.safe_writes import refuse_existing, replacing, resumed_folder
from hybridflow.method.prior import adapted
from hybridflow.parallel import blocks
from hybridflow.problem.base import BaseProblem
from hybridflow.problem.grid import label
from hybridflow.problem.parameters import asks_for_gradients
from hybridflow.protocols import Prior, Projection, TestFunctions, Transfer
from hybridflow.simulation import model_files
from hybridflow.simulation.contributions import contributions
from hybridflow.simulation.courses import SimulationRequest
from hybridflow.simulation.differentiable import Simulator
from hybridflow.simulation.loop import Callback
from hybridflow.simulation.members import members_of
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.request import Certifier, RolloutRequest
from hybridflow.simulation.rollout import Options, checked_options
from hybridflow.simulation.shocks import prepare_for_shocks
from hybridflow.simulation.stops import understood_stop
from hybridflow.simulation.sweeps import write_sweep
from hybridflow.simulation.trajectory import NETCDF, XDMF, Trajectory, recorded
from hybridflow.simulation.variants import among_ranks, untrained_for, variant, varied_problem
from hybridflow.support.channels import channel_count
from hybridflow.timestepping.clock import Writes
from hybridflow.timestepping.timed_state import TimedState
from hybridflow.training.fitting import TrainingTask
from hybridflow.training.loop import Hooks
from hybridflow.training.session import (
    chosen_settings,
    for_ranges,
    has_test_functions,
    initial_states,
    train,
    training_dtype,
    was_at_points,
    with_sampling,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Hybrid:
    """A cheap PDE solver, the prior, whose every time step is corrected by a trained network.

    Until it is trained, it takes the prior's steps and only imposes the problem's constraints.

        model = Hybrid(SpectralPrior(problem, points=16), tau=0.01)
        model.fit(window=20, horizon=200)
        run = model.rollout(200, estimate=True)

    Args:
        prior: A solver from `hybridflow.backends`, or any `Prior`.
        tau: The length of a step.
        device: Where the corrector runs. Default: a GPU if there is one, unless the problem is
            small or implicit.
        dtype: The states' type, `torch.float32` or `torch.float64`. By default it is float32
            where that is enough, which is judged anew for each run and training.
        corrector, projections, transfer: Parts of your own; see docs/extending.md.
    """

    def __init__(
        self,
        prior: Prior,
        tau: float,
        *,
        device: str | torch.device | None = None,
        dtype: torch.dtype | None = None,
        corrector: nn.Module | None = None,
        projections: Sequence[Projection] = (),
        transfer: Transfer | None = None,
    ) -> None:
        # Shared with our own commands and benchmarks. Not a part of the public interface.
        self.parts = parts = ModelParts(prior, tau, device, dtype, corrector, projections, transfer)
        self.tau, self.device = parts.tau, parts.device
        if parts.problem.is_driven and not adapted(prior).knows_time and parts.group.leads:
            warn(
                f"The equations hold t, but {type(prior).__name__}.step has no keyword t, so it "
                "is not told the time. Write step(self, state, tau, t)."
            )

    @property
    def dtype(self) -> torch.dtype:
        """The type of the states. If it was not given, a run that needs float64 takes that."""
        return self.parts.dtype

    @property
    def prior(self) -> Prior:
        """The cheap solver that is corrected, or its copy in flux form if a shock was foreseen."""
        return self.parts.prior

    @property
    def problem(self) -> BaseProblem:
        """The PDE problem that the model solves: its equations, domain and initial state."""
        return cast(BaseProblem, self.parts.prior.problem.as_written)

    @property
    def report(self) -> Report:
        """What `fit` returned: a dict with `selected`, `score`, `prior_score` and more."""
        return self.parts.report

    @report.setter
    def report(self, report: Report) -> None:
        self.parts.report = report

    @property
    def kind(self) -> str:
        """The model's kind: "plain solver" if `plan` chose no correction, else "hybrid"."""
        return "plain solver" if self.report.get("selected") == "plain solver" else "hybrid"

    def __repr__(self) -> str:
        if plan := self.report.get("plan"):
            return "\n  ".join(plan["lines"])
        lines = [
            f"Hybrid for {', '.join(self.problem.state_fields)} on {label(self.problem.points)} "
            f"points, tau = {self.tau:g}, {self.dtype} on {self.device}",
            f"prior: {type(self.prior).__name__} on {label(self.prior.points)} points",
            f"selected: {self.report.get('selected', 'not trained yet')}",
        ]
        if self.report:
            scores = self.report["score"], self.report["prior_score"]
            lines.append("mean residual: {:.1e}, and the prior's {:.1e}".format(*scores))
            lines += contributions(self.report, self.problem.points)
        return "\n  ".join(lines)

    def step(self, state: Tensor, *, t: float | None = None) -> Tensor:
        """Advance a state `(batch, channel, *space)` on the target grid by one step of `tau`.

        `t` is the time of `state`. By default it is the time that a state returned by hybridflow
        carries with it. Unlike in a rollout, the step is not checked for a harmful correction.
        """
        shape = (channel_count(self.problem.state_fields), *self.problem.points)
        is_tensor = isinstance(state, Tensor)
        if not (is_tensor and state.shape[1:] == shape and state.is_floating_point()):
            kind = type(state).__name__
            given = f"{state.dtype} of shape {tuple(state.shape)}" if is_tensor else kind
            raise InputError(
                f"step takes a float tensor of shape (batch, *{shape}), on the target grid, not "
                f"{given}. problem.state(values) makes one."
            )
        parts, start = self.parts, self.problem.time_of(state, t)

        def work() -> Tensor:
            parts.problem.timeline.require(start, start + self.tau)
            block = blocks.local_block(parts.decomp, state, state.ndim - 2).to(parts.device)
            block = parts.problem.from_written_points(block)
            after = parts.stepper(block.double() if parts.problem.exceeds_float32 else block, start)
            if check := parts.problem.table_check:
                check(after, start + self.tau)
            return blocks.whole(parts.decomp, parts.problem.at_written_points(after))

        with torch.set_grad_enabled(state.requires_grad):
            return TimedState(parts.group.run(work).to(state), start + self.tau).for_user()

    def fit(
        self,
        window: int,
        horizon: int | None = None,
        *,
        initial: Any = None,
        checkpoint: str | Path | None = None,
        resume: bool = False,
        overwrite: bool = False,
        progress: bool = True,
        test_functions: Sequence[TestFunctions] | None = None,
        ranges: Mapping[str, Sequence[float]] | None = None,
        optimiser: Callable[[list[nn.Parameter]], torch.optim.Optimizer] | None = None,
        callback: Callable[[int, float], object] | None = None,
        **settings: Any,
    ) -> Report:
        """Train from the residual of the equations, and return the report.

            model.fit(window=20, horizon=200, budget=60)

        Args:
            window: Gradients come from steps 0 to `window`.
            horizon: Selection sees residuals up to this step. Default: 10 windows.
            initial: One state as `Problem` takes it, a list of them, or a function from a numpy
                generator to one. Default: the problem's.
            checkpoint: A file that is saved as the training goes.
            resume, overwrite: Whether to go on from that file, or to replace it.
            progress: Whether to show progress bars, and what a run will cost beside a plain one.
            test_functions: Your own, for the `paper` recipe.
            ranges: Intervals of parameter values that the one model is to serve, such as
                `{"nu": (0.01, 0.05)}`.
            optimiser: Makes your own from a list of weights, as `torch.optim.AdamW` does. Its
                learning rate is the peak of the schedule, unless `learning_rate` is given.
            callback: Is called after each update with its number and its loss. If it returns True,
                the training ends, and the best model so far is kept.
            settings: `iterations`, `budget` (seconds), `seed`, `learning_rate`, `recipe` ("default"
                or "paper"), `defect`, `width`, `blocks`, `loss`, `dilation`, `unroll` and
                `regularisers`; see docs/interface.md.
        """
        parts, window, hooks = self.parts, count("window", window), Hooks(optimiser, callback)
        chosen = chosen_settings(settings, bool(test_functions), parts.users_corrector is not None)
        if parts.problem.is_steady:
            raise InputError("A steady problem has no steps to correct. Use hybridflow.solve.")
        last = 10 * window if horizon is None else count("horizon", horizon, window)
        path = None if checkpoint is None else Path(checkpoint)
        if resume and path is None:
            raise InputError("To resume a training, give the path of its checkpoint.")
        resumed = resumed_folder(path) / path.name if resume and path else None
        if (
            test_functions
            or chosen.loss == "paper"
            or (resumed and has_test_functions(parts, resumed))
        ):
            parts.need_whole_fields()

        def work() -> tuple[Report, torch.dtype]:
            if path is not None:
                refuse_existing(path, overwrite or resume, parts.decomp)
            if resumed and was_at_points(parts, resumed):
                parts.use_prior(at_points(parts.prior))
            draw = initial_states(parts, initial)
            parts.dtype = training_dtype(parts, draw, last, chosen.seed, resumed)
            prepare_for_shocks(parts, lambda: draw(np.random.default_rng(chosen.seed)), last)
            task = TrainingTask(
                parts.stepper,
                draw,
                window,
                last,
                chosen,
                parts.users_corrector,
                test_functions,
                hooks=hooks,
            )
            task = for_ranges(parts, task, initial, ranges) if ranges else task
            if path is None:
                return train(parts, task, None, resume, progress), parts.dtype
            with replacing(path, [path.name], resume, parts.decomp) as folder:
                return train(parts, task, folder / path.name, resume, progress), parts.dtype

        parts.report, parts.dtype = parts.group.run(work)
        return parts.report

    def plot_training(self) -> "Figure":
        """Plot the loss of each update, and the scores by which the model was selected.

        It returns a matplotlib figure: `model.plot_training().savefig("training.png")`.
        """
        from hybridflow.analysis.figures.training import training_figure

        if "prior_score" not in self.report or self.kind != "hybrid":
            raise InputError("This model has not been trained. Call fit first.")
        return training_figure(self.report)

    def _resuming(self, out: Path) -> ModelParts:
        """The model, or if it is untrained and `out` is old, a copy that samples at the points."""
        path = resumed_folder(out) / out.name
        if self.report or not self.parts.group.first(lambda: predates_means(path)):
            return self.parts
        parts = copy.copy(self.parts)
        parts.group.run(lambda: parts.use_prior(at_points(parts.prior)))
        return parts

    def rollout(
        self,
        steps: int | None = None,
        *,
        until: float | None = None,
        initial: Any = None,
        out: str | Path | None = None,
        every: int = 1,
        estimate: bool = False,
        guard: bool = True,
        corrected: bool = True,
        tile: int | None = None,
        resume: bool = False,
        overwrite: bool = False,
        progress: bool | str = True,
        fields: Sequence[str] | None = None,
        certify: bool = True,
        samples: int = 0,
        writes: Writes | None = None,
        stop: str | None = None,
        parameters: Any = None,
        callbacks: Sequence[Callback] = (),
        network: bool = True,
    ) -> Trajectory:
        """Run the model for `steps` steps (Eq. 18) or `until` a time, and return the trajectory.

            run = model.rollout(200, every=10, out="run.h5")

        Args:
            until: The time of the last write. A planned model then writes as its plan does.
            initial: One state as `Problem` takes it, or a list of them. Default: the problem's.
            out: The HDF5 file to stream to. Default: a scratch file, kept as long as the result.
            every: Write every `every`-th step, and the last.
            estimate: Carry an estimate of the error, which needs no reference.
            guard: Fall back to the prior on steps where the correction does harm, and end a run
                in which a series meets a shock.
            corrected: False gives the prior alone, on the target grid.
            tile: Keep the state on the host, and run the network in tiles of so many cells.
            resume, overwrite: Whether to go on with `out`, or to replace it.
            progress: Whether to show a progress bar, or its label.
            fields: Which of the state's fields and the problem's outputs to write. Default: all.
            samples: How often in each step to record the series, for `Trajectory.history`. A
                plan has its own default.
            certify: For a plan: check a run that it has not seen, and refine that if need be.
            writes: When to write: a list of times, a count, or "log:30" for 30 by logarithm.
            stop: End sooner, on a condition such as "ave(T) < 600" or at a "steady" state.
                Default: that of the model's plan.
            parameters: Other values, as `{"nu": 0.02}`. Lists make a sweep, with a member for each
                entry, and so does a list of dicts.
            callbacks: Your own, which see each step; see docs/extending.md.
            network: False leaves only the numerical correction, to show what the network adds.
        """
        is_as_planned = corrected and (network or self.report.get("selected") != "network")
        plan = self.report.get("plan") if is_as_planned else None
        stop = (plan.get("stop", "") if plan else "") if stop is None else understood_stop(stop)
        is_sequence = isinstance(callbacks, Sequence)
        if not (is_sequence and all(isinstance(x, Callback) for x in callbacks)):
            raise InputError("callbacks must be a list of instances of hybridflow.Callback.")
        if out and not resume and Path(out).suffix.lower() in NETCDF + XDMF:
            raise InputError(f"out streams HDF5. Give it a name in .h5, then run.save('{out}').")
        written = checked_options(fields, samples)
        request = RolloutRequest(
            steps,
            until,
            initial,
            every,
            writes,
            Options(
                estimate,
                guard,
                corrected,
                tile,
                callbacks=callbacks,
                stop=stop,
                network=network,
                **written,
            ),
            PlanCertifier() if plan else Certifier(),
            certify,
            resume,
            is_durable=out is not None,
            name=progress if isinstance(progress, str) else self.kind if corrected else "prior",
            shown=bool(progress),
        )
        if asks_for_gradients([parameters, initial]):
            warn("A rollout passes no gradients. model.simulate does.")
        own = self._resuming(Path(out)) if resume and out else self.parts
        members, is_list = members_of(own.prior.problem, parameters)
        whole = request.schedule(own)  # It refuses what it cannot read.
        messages = list(untrained_for(own, members)) if corrected else []
        parts, group = among_ranks(own) if is_list else (own, own.group)

        def write(path: Path) -> None:
            if is_list or (parameters and not parts.stepper.prior.varies_on_blocks):
                messages.extend(write_sweep(parts, members, request, path, group.decomp))
            elif parameters:
                varied = variant(parts, varied_problem(parts, members[0]))
                messages.extend(request.execute(request.schedule(varied), path, members[0]))
            else:
                messages.extend(request.execute(whole, path))

        def replace(path: Path) -> None:
            refuse_existing(path, overwrite or resume, group.decomp)
            names = path.name, f"{path.name}.members"
            try:
                with replacing(path, names, resume, group.decomp) as folder:
                    write(folder / path.name)
            except OtherRunError:  # An unfinished replacement may hide the run that is meant.
                has_earlier = group.decomp.first(
                    lambda: any(path.with_name(x).exists() for x in names)
                )
                if not (resume and folder != path.parent and has_earlier):
                    raise
                write(path)

        trajectory = recorded(group, replace, out)
        if not is_list:
            messages += request.certifier.warnings(request, whole.parts, trajectory)
        for message in messages if self.parts.group.leads else ():
            warn(message)
        return trajectory

    def simulate(
        self,
        steps: int | None = None,
        *,
        until: float | None = None,
        parameters: Any = None,
        initial: Any = None,
        every: int = 1,
        writes: Writes | None = None,
        fields: Sequence[str] | None = None,
    ) -> dict[str, Tensor]:
        """Run the model in float64, differentiably in any parameter or initial state.

            nu = torch.tensor(0.02, dtype=torch.float64, requires_grad=True)
            model.simulate(until=1.0, parameters={"nu": nu})["u"][-1].square().mean().backward()

        It gives the fields and the outputs, each as `(write, ...)`, and their times as "t". The
        arguments are those of `rollout`. A parameter may be a number, a field on the target grid,
        a table's rows or values, or a named field on a right side of a Dedalus script. The run is
        first checked as a rollout is, and a plan is refined if need be. A prior of your own that
        cannot take float64 runs in the model's dtype.
        """
        chosen = checked_options(fields or None, 0)["fields"]
        request = SimulationRequest(steps, until, initial, every, writes, chosen)
        return self._simulator(parameters, request)

    @functools.cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self.parts, PlanCertifier())

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the model, with its problem, initial state and report, to a safetensors file."""
        self.report = with_sampling(self.parts, self.report)
        self.parts.group.run(lambda: model_files.save(self.parts, Path(path), overwrite))

    @classmethod
    def load(
        cls, path: str | Path, prior: Prior | None = None, tau: float | None = None, **options: Any
    ) -> "Hybrid":
        """Load a model: `Hybrid.load("model.safetensors")`. `options` are those of `Hybrid`.

        Code is never stored, so give again any prior or part of your own. A Dedalus script's
        problem is stored as data, and runs in torch even where Dedalus is not installed. A `prior`
        or `tau` that is given must be the one that the model was trained for, but the prior may be
        on a domain of another size, with the same spacing of its points.
        """
        path = Path(path)
        saved = cast(SavedModel, tensor_files.read(path, "model"))
        described = saved["identity"]["problem"]
        if prior is not None and saved["report"].get("sampling") == "points":
            prior = at_points(prior)
        prior = stored_prior(saved, path) if prior is None else as_stored(prior, described)
        is_open = not (options.get("dtype") or "plan" in saved["report"])
        options.setdefault("dtype", torch.float64 if saved["dtype"] == "float64" else torch.float32)
        model = cls(prior, saved["identity"]["tau"] if tau is None else tau, **options)
        model.parts.may_raise_precision = is_open
        if model_files.needs_whole_fields(saved):
            model.parts.need_whole_fields()
        model.report = model.parts.group.run(lambda: model_files.restore(model.parts, saved, path))
        return model
