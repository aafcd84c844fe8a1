"""The Lightning module that maximises the dual."""

import itertools
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, Self

import lightning.pytorch as pl
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import SLURMEnvironment
from torch import Tensor

from sce_torch import slurm
from sce_torch.config.schema import Settings
from sce_torch.densities.base import Density
from sce_torch.errors import InputError, shown
from sce_torch.interactions import Interaction
from sce_torch.potentials.base import Potential
from sce_torch.ranks import Ranks
from sce_torch.result import Result, potential_at
from sce_torch.solver.state import Candidate
from sce_torch.storage.archive import open_archive, read_archive
from sce_torch.storage.checkpoint import FORMAT, Checkpoint, pack
from sce_torch.storage.resume import result_of
from sce_torch.training.arguments import Start, new_start, resumed, stored_start
from sce_torch.training.fit import Fit
from sce_torch.training.protocol import StepCounter, check_trainer
from sce_torch.training.signals import Signals
from sce_torch.training.weights import in_stored_form, same_weights, snapshot, take_shapes

_JOB = "slurm_job"  # the entry of Lightning's checkpoint that says which job wrote it


class SCEModule(pl.LightningModule):
    """The Kantorovich potential v of a density, as a `LightningModule` that trains it.

    An epoch is one turn of the solver. At its end the module takes that turn's weights, and logs their
    audited `lower` and `upper` (hartree) and `gap`. The fit ends by itself where `solve` would. The module
    draws its own nodes, so `fit` takes no data loader, and it is float64 whatever the default dtype is.

    Args:
        density: From `sce_torch.densities`, in bohr and electrons per bohr^dim.
        interaction: The repulsion, from `sce_torch.interactions`. The default is Coulomb's.
        **settings: As for `solve`, but for `trainer`. `max_seconds` counts from the start of each fit.
            `potential` may be a `torch.nn.Module`, of which a float64 copy is trained.

    Raises:
        InputError: For a bad density, setting or network; in `fit`, for a 16-bit precision, Apple's MPS, a
            callback that needs a learning rate or changes the weights, or a `ckpt_path` of another density,
            interaction or potential.
    """

    _potential: Potential  # in the solver's frame; replaced at each epoch's end, as it may have grown

    @torch.inference_mode(False)
    def __init__(self, density: Density, interaction: Interaction | None = None, **settings: Any) -> None:
        super().__init__()
        self.automatic_optimization = False
        start = density if isinstance(density, Start) else new_start(density, interaction, settings)
        self._start = start._replace(checkpoint=None)
        self._audit: tuple[Potential, Result] | None = None
        self._logged = False  # this epoch's bracket
        self._unstarted: Checkpoint | None = None  # of a new run, whose first potential waits for the fit
        if start.checkpoint and start.checkpoint.state:
            self._adopt(start.checkpoint)
            self.save_hyperparameters(
                start.checkpoint.config.model_dump(
                    mode="json", include=Settings.model_fields.keys() - {"trainer"}
                )
            )
        else:
            self._unstarted = start.checkpoint

    # What the module holds

    def _adopt(self, checkpoint: Checkpoint) -> None:
        self._hold(checkpoint.candidate)
        self._checkpoint = checkpoint
        checkpoint.held = None

    def _hold(self, candidate: Candidate) -> None:
        """The parameters are a copy, so that neither the solver nor the user changes the other's."""
        self._held = candidate
        self._potential = candidate.potential.copy().to(self.device).requires_grad_(True)

    def _snapshot(self) -> Checkpoint:
        return snapshot(self._checkpoint, self._held, self._potential)

    def _load_from_state_dict(self, weights: dict[str, Any], prefix: str, *rest: Any) -> None:
        self._potential = in_stored_form(self._potential, weights, f"{prefix}_potential.")
        take_shapes(self, weights, prefix)
        super()._load_from_state_dict(weights, prefix, *rest)

    def forward(self, points: Any) -> Tensor:
        """The potential v, as `Result.potential` gives it.

        Args:
            points: A tensor or array (..., dim), in bohr and in the frame that the density came in.

        Returns:
            A float64 tensor (...) in hartree, differentiable by the points and by the parameters.

        Raises:
            InputError: If the last axis is not the density's dimension.
        """
        return potential_at(self._checkpoint.problem, self._potential, points)

    @property
    def result(self) -> Result:
        """The bounds of the weights that the module holds now, from a final audit on fresh nodes.

        Unless the solver has ended by itself, the first access after a change runs that audit, in this
        process alone. It does not affect further training.

        Raises:
            BoundError: If the lower bound exceeds the upper beyond their errors.
        """
        with torch.inference_mode(False):
            checkpoint = self._snapshot()
            if checkpoint.record is not None:
                return result_of(checkpoint)
            potential = checkpoint.candidate.potential
            if self._audit is None or not same_weights(self._audit[0], potential):
                self._audit = potential, result_of(checkpoint)
            return self._audit[1]

    # Checkpoints

    @classmethod
    @torch.inference_mode(False)
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | os.PathLike[str] | IO[bytes],
        map_location: str | torch.device | None = None,
        hparams_file: None = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **settings: Any,
    ) -> Self:
        """Open a checkpoint in float64. It holds the density, and no code is run from it.

        Args:
            checkpoint_path: A file that Lightning saved of this module; or a run's directory or checkpoint.
                It may be an fsspec URL, such as `s3://...`.
            map_location: The device of the parameters. The default is the CPU.
            hparams_file: Refused: the settings are in the checkpoint.
            strict: Whether the entries that a subclass has added to `state_dict` must all match.
            weights_only: Files are always read as with True; False is refused.
            **settings: `potential=network` for a run with a network of your own, and new values for the
                settings that may change on resuming, such as `tolerance` or `max_seconds`.

        Returns:
            The module, with the weights that it was saved with; from a run, those of its best potential.

        Raises:
            InputError: If the file is missing, damaged, foreign or newer than this release, if the network
                is missing or does not match, or for a setting that cannot change.
        """
        if hparams_file is not None or weights_only is False:
            raise InputError(
                "An SCEModule is loaded without hparams_file, and never with weights_only=False."
            )
        if not isinstance(map_location, str | torch.device | None):
            raise InputError(f"map_location must be a device, not {shown(map_location)}.")
        if hasattr(checkpoint_path, "read"):
            name = "The stream"
            content = open_archive(checkpoint_path.read(), name)
        else:
            content, name = read_archive(checkpoint_path)
        module = cls(stored_start(content, name, settings))  # type: ignore[arg-type]
        if FORMAT in content and "state_dict" in content:
            module.load_state_dict(content["state_dict"], strict=strict is not False)
        return module.to(map_location or "cpu")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add all that `sce_torch.load` and a later fit need, as tensors and plain types."""
        checkpoint[FORMAT] = pack(self._snapshot())
        checkpoint[_JOB] = slurm.job_id()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """For `ckpt_path`: go on from the stored state, under this module's settings."""
        name = str(self._trainer.ckpt_path) if self._trainer else "The checkpoint"
        # Under SLURM, Lightning resumes unasked from any hpc_ckpt_*.ckpt in the trainer's root directory.
        unasked = SLURMEnvironment.detect() and Path(name).match("hpc_ckpt_*.ckpt")
        try:
            if unasked and checkpoint.get(_JOB, "") != slurm.job_id():
                raise InputError("It was left by another job; load_from_checkpoint opens it.")
            self._adopt(resumed(checkpoint, name, self._checkpoint, self._start.network))
        except InputError as error:
            if not unasked:
                raise
            warnings.warn(f"This fit does not resume from {name}. {error}", stacklevel=2)
            checkpoint.clear()
            checkpoint.update(state_dict=self.state_dict(), optimizer_states=[], lr_schedulers=[])

    # The fit

    def setup(self, stage: str) -> None:
        """Refuse a trainer that cannot work, before it converts the weights."""
        check_trainer(self.trainer)

    def configure_callbacks(self) -> pl.Callback:
        """One callback, for SIGTERM and for SLURM's warning signal."""
        if self._trainer is not None:  # before the callbacks' own `setup`, which may change the module
            check_trainer(self._trainer)
        return Signals(at_once=self._start.started is not None)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """One that only counts steps: the setting `optimizer` chooses the ascent."""
        return StepCounter()

    def train_dataloader(self) -> Iterator[int]:
        """A count without end: the solver draws its own nodes."""
        return itertools.count()

    def on_fit_start(self) -> None:
        """Start a solver from rank 0's state."""
        checkpoint = (self._unstarted or self._snapshot()) if self.trainer.is_global_zero else None
        ranks = Ranks(self.global_rank, self.trainer.world_size, self.trainer.strategy.root_device)
        self._fit = Fit(self._start._replace(checkpoint=checkpoint), ranks)
        self._adopt(self._fit.checkpoint)
        self._unstarted = None
        self._logged = False

    def on_train_start(self) -> None:
        """Give TensorBoard's Custom Scalars tab a chart with both bounds."""
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger):
                chart = ["Multiline", ["^lower$", "^upper$"]]
                logger.experiment.add_custom_scalars({"bounds": {"bracket": chart}})

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> int | None:
        """End the epoch once it has its bracket."""
        return -1 if self._logged else None

    def training_step(self, batch: Any, batch_idx: int = 0) -> None:
        """One step. It logs `unaudited_value` or `flow_cost` (hartree), which are no bounds."""
        optimizer: Any = self.optimizers()
        optimizer.step(closure=self._fit.step)
        if step := self._fit.last_step:
            value = self._scalar(step.value / self._checkpoint.problem.hartree)
            flowing = step.found_lower is None
            self.log("flow_cost" if flowing else "unaudited_value", value, prog_bar=True, batch_size=1)
            if flowing:  # its name in programs written for format 2
                self.log("annealing_cost", value, batch_size=1)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        """Audit after an epoch's last step, so that every callback finds the metrics at the epoch's end."""
        if self._fit.turn_done or self.trainer.fit_loop.epoch_loop.done:
            self._end_turn()

    def on_train_epoch_end(self) -> None:
        """Log a bracket even for an epoch that was cut short."""
        if not self._logged:
            self._end_turn()
        if not self._logged:  # the turn failed, or was a final audit that sent the solver back to training
            self._log_bracket(self.result.to_dict())
        self._logged = False

    def on_train_end(self) -> None:
        """Bring last.ckpt up to date, which Lightning does only when a monitored metric improves."""
        for callback in self.trainer.checkpoint_callbacks:
            if (
                isinstance(callback, ModelCheckpoint)
                and callback.save_last is True
                and callback.last_model_path
            ):
                self.trainer.save_checkpoint(callback.last_model_path, callback.save_weights_only)

    def _end_turn(self) -> None:
        fit = self._fit
        fit.end_turn()
        if fit.solver.solution is not None:
            self._log_bracket(fit.conclude())
            self._hold(fit.checkpoint.candidate)
            self.trainer.should_stop = True
        elif fit.last_check is not None:
            self._hold(fit.last_check.candidate)
            self._log_bracket(fit.check_energies())

    def _scalar(self, value: float) -> Tensor:
        return torch.tensor(value, dtype=torch.float64, device=self.device)  # Lightning would make it float32

    def _log_bracket(self, values: dict[str, Any]) -> None:
        # All ranks have the same values: these two flags skip the exchange, and the advice to make one.
        shared: dict[str, Any] = {"sync_dist": True, "rank_zero_only": True}
        metrics = {name: self._scalar(values[name]) for name in ("lower", "upper", "gap")}
        self.log_dict(metrics, prog_bar=True, on_step=False, on_epoch=True, batch_size=1, **shared)
        self._logged = True
