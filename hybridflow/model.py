"""`Hybrid`, the front door: a prior with a corrector, to train, roll out, save and load."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hybridflow import archive
from hybridflow.correctors import DefaultCorrector
from hybridflow.errors import InputError, UnsupportedError, count, positive, warn
from hybridflow.estimate import ErrorTransport
from hybridflow.files import refuse_existing
from hybridflow.grid import Axis, prior_points
from hybridflow.guard import Guard
from hybridflow.launch import launched_ranks
from hybridflow.networks import Tiled
from hybridflow.output import Layout
from hybridflow.problem import Problem
from hybridflow.protocols import Alone, Prior, Projection, Team, TestFunctions, Transfer
from hybridflow.registry import make_prior
from hybridflow.rollout import Rollout
from hybridflow.settings import Settings
from hybridflow.stepper import SpectralTransfer, Stepper
from hybridflow.training.fitting import Fitting, Task, Tree, on_working_grid, revive, snapshot
from hybridflow.trajectory import Trajectory

SAMPLER_DRAWS = 6


def _device(name: str | torch.device | None) -> torch.device:
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        torch.zeros(1, dtype=torch.float64, device=device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise UnsupportedError(
            f"The device {name!r} cannot be used ({str(error).splitlines()[0]}). Use 'cpu', or "
            "see what `hybridflow doctor` finds."
        ) from None
    return device


def _team(prior: Prior) -> Team:
    if not hasattr(prior, "team") and launched_ranks() > 1:
        raise UnsupportedError(
            f"{type(prior).__name__} runs in one process, but {launched_ranks()} MPI ranks were "
            "started. Run it without mpiexec, or use the dedalus backend, which is distributed."
        )
    team: Team = getattr(prior, "team", Alone())
    return team


class Hybrid:
    """Advances by `tau` a step. Until it is trained, it is the projected prior.

    `corrector`, `projections` and `transfer` plug in parts of your own; see docs/extending.md.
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
        self.prior, self.problem, self.tau = prior, prior.problem, positive("tau", tau)
        self.dtype = dtype or self.problem.precision
        if self.dtype not in (torch.float32, torch.float64):
            raise InputError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}.")
        self._team, self._module = _team(prior), corrector
        self.device = _device(device if self._team.leads else "cpu")
        self.report: dict[str, Any] = {}
        coarse = prior_points(prior.points, self.problem.points)
        self._stepper = Stepper(
            self.problem,
            prior,
            self.tau,
            transfer or SpectralTransfer(self.problem, coarse),
            self.problem.projections() if self._team.leads else (),
            tuple(projections),
            None if corrector is None else corrector.to(self.device),
        )

    def _states(self, values: Any = None) -> Tensor:
        states = self.problem.initial_state() if values is None else self.problem.state(values)
        return states.to(self.device, self.dtype)

    def step(self, state: Tensor) -> Tensor:
        """One unguarded step of a state `(batch, channel, *space)` on the target grid."""
        with torch.set_grad_enabled(state.requires_grad):
            return self._team.run(lambda: self._stepper(state))

    def _identity(self) -> Tree:
        """What a model was trained for."""
        prior = {"backend": type(self.prior).__name__, "points": list(self.prior.points)}
        return {
            "problem": self.problem.describe(),
            "tau": self.tau,
            "prior": self.prior.settings(self.tau) if hasattr(self.prior, "settings") else prior,
            "own projections": len(self._stepper.extra),
            "own transfer": not isinstance(self._stepper.transfer, SpectralTransfer),
        }

    def _require_same(self, path: Path, saved: Tree, remedy: str) -> None:
        if hasattr(self.prior, "adopt_substeps") and "substeps" in saved["prior"]:
            self.prior.adopt_substeps(self.tau, saved["prior"]["substeps"])
        archive.require_same(path, saved, self._identity(), remedy)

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
        **settings: Any,
    ) -> dict[str, Any]:
        """Train on steps 0 to `window`, and select by residuals up to `horizon` (10 windows).

        `initial` is one state, a list of them, or a function from a numpy generator to one.
        `settings` are those of docs/interface.md. Returns the report, also kept as `report`.
        """
        window, chosen = count("window", window), Settings.of(settings)
        horizon = 10 * window if horizon is None else count("horizon", horizon, window)
        path = None if checkpoint is None else Path(checkpoint)
        if resume and path is None:
            raise InputError("To resume a training, give the path of its checkpoint.")
        if test_functions and chosen.recipe != "paper" and self._module is None:
            raise InputError("The default recipe makes its own test functions. Use recipe='paper'.")

        def draw(random: np.random.Generator) -> Tensor:
            return self._states([initial(random) for _ in range(SAMPLER_DRAWS)])

        def work() -> Tree:
            fixed = None if callable(initial) else self._states(initial)
            source = draw if fixed is None else lambda _: fixed
            task = Task(
                self._stepper, source, window, horizon, chosen, self._module, test_functions
            )
            fitting, resumed = Fitting(task, progress), None
            plan = {"window": window, "horizon": horizon, **dataclasses.asdict(chosen)}
            stamp = plan | {"initial state": archive.fingerprint({"": fitting.initial.half()})[:12]}
            if path is not None and resume and path.exists():
                resumed = archive.read(path, "checkpoint")
                remedy = "Resume with the same settings, or start again with --overwrite."
                self._require_same(path, resumed["identity"], remedy)
                archive.require_same(path, resumed["plan"], stamp, remedy)
            elif path is not None:
                refuse_existing(path, overwrite)

            def save(state: Callable[[], Tree]) -> None:
                if path is not None:
                    whole = state() | {"identity": self._identity(), "plan": stamp}
                    archive.write(path, "checkpoint", whole)

            self._stepper, report = fitting.run(resumed, save)
            return report | {"settings": plan}

        self.report = self._team.run(work)
        return self.report

    def _rollout(
        self, initial: Any, estimate: bool, guard: bool, corrected: bool, tile: int | None
    ) -> Rollout:
        stepper, states = self._stepper, self._states(initial)
        if tile is not None and stepper.corrector is not None:
            if not isinstance(stepper.corrector, DefaultCorrector):
                raise UnsupportedError(
                    "Only the default corrector runs in tiles. The paper's GroupNorm takes "
                    "statistics over the whole field, so tiles would change its result."
                )
            states = states.cpu()
            tiled = Tiled(stepper.corrector.network, count("tile", tile))
            stepper = revive(stepper, snapshot(stepper), None, states)
            assert stepper.corrector is not None
            stepper.corrector.network = tiled
        states = stepper.project(states, states)
        working = on_working_grid(stepper)
        usual = self.report.get("prior_residual", float("inf"))
        return Rollout(
            stepper,
            Guard(working if corrected else working.using(None), usual, guard),
            ErrorTransport(self.problem, working) if estimate else None,
            states,
        )

    def rollout(
        self,
        steps: int,
        *,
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
    ) -> Trajectory:
        """Take `steps` steps (Eq. 18), and stream every `every`-th to `out` or a scratch file.

        `initial` is one state or a batch. `corrected=False` gives the prior alone.
        """
        steps, every = count("steps", steps, 0), count("every", every)

        def write(path: Path) -> None:
            refuse_existing(path, overwrite or resume)
            run = self._rollout(initial, estimate, guard, corrected, tile)
            inputs = [self._identity(), snapshot(self._stepper), run.initial, every, estimate]
            layout = Layout(
                self.problem.state_fields,
                self.problem.coordinates(),
                len(run.initial),
                np.float32 if self.dtype == torch.float32 else np.float64,
                self.tau,
                every,
                estimate,
                archive.fingerprint({"": [*inputs, guard, corrected]}),
            )
            label = progress if isinstance(progress, str) else "hybrid" if corrected else "prior"
            run.stream(path, layout, steps, resume, label if progress else None)

        if out is None:
            trajectory = Trajectory._scratch(self._team, write)
        else:
            self._team.run(lambda: write(Path(out)))
            trajectory = Trajectory(out, _team=self._team)
        if trajectory.fallback_steps and self._team.leads:
            warn(
                f"The guard fell back to the prior on {trajectory.fallback_steps} of {steps} "
                f"steps, first at step {trajectory.fallbacks[0]}. Train on states like these."
            )
        return trajectory

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the model with its problem, initial state and training report."""

        def work() -> None:
            refuse_existing(Path(path), overwrite)
            tree = {
                "identity": self._identity(),
                "dtype": str(self.dtype).removeprefix("torch."),
                "initial": self.problem.initial_state(),
                "corrector": snapshot(self._stepper),
                "report": self.report,
            }
            archive.write(Path(path), "model", tree)

        self._team.run(work)

    @classmethod
    def load(
        cls, path: str | Path, prior: Prior | None = None, tau: float | None = None, **options: Any
    ) -> "Hybrid":
        """A saved model. A `prior` or `tau` that is given must be the one that it was trained for.

        Code is never stored, so give again any prior, Dedalus function or part of your own.
        """
        path = Path(path)
        saved = archive.read(path, "model")
        identity = saved["identity"]
        if prior is None:
            prior = _stored_prior(path, identity, saved["initial"])
        options.setdefault("dtype", torch.float64 if saved["dtype"] == "float64" else torch.float32)
        model = cls(prior, identity["tau"] if tau is None else tau, **options)
        if saved["corrector"] and not saved["corrector"]["design"] and model._module is None:
            raise InputError(f"{path} holds the weights of your own corrector. Pass corrector=.")

        def work() -> None:
            model._require_same(path, identity, "Train a model for this set-up.")
            like = torch.zeros(0, dtype=model.dtype, device=model.device)
            base = dataclasses.replace(model._stepper, halvings=saved["report"].get("halvings", 0))
            model._stepper = revive(base, saved["corrector"], model._module, like)

        model._team.run(work)
        model.report = saved["report"]
        return model


def _stored_prior(path: Path, identity: Tree, initial: Tensor) -> Prior:
    description = copy.deepcopy(identity["problem"])
    if "domain" not in description or "substeps" not in identity["prior"]:
        raise InputError(
            f"{path} was trained with your own Dedalus problem or prior, and code is never "
            "stored. Load it in Python, with Hybrid.load(path, prior)."
        )
    description["domain"] = {name: Axis(**axis) for name, axis in description["domain"].items()}
    return make_prior(Problem(**description, initial=initial), identity["prior"])
