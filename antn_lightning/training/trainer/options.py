"""The Trainer options that cannot work with fresh samples, and what to use instead."""

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import GradientAccumulationScheduler
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy

from antn_lightning.errors import InputError

# For each option, the values that change nothing, and the way out.
_REPLACED = {
    "accumulate_grad_batches": (
        (1,),
        "Set data.batch_size; GradientAccumulation, or accumulation.*, fits it to memory",
    ),
    "gradient_clip_val": ((None, 0), "Use optimizer.clip, which knows the scale of the energy"),
    "overfit_batches": ((0,), "Every batch is sampled afresh: leave it out"),
    "limit_train_batches": ((1,), "An epoch is one step: use trainer.max_steps"),
    "limit_test_batches": ((1,), "Use data.test_size"),
}


def refuse_what_cannot_work(trainer: Trainer) -> None:
    """Raise an InputError for the first option that would be ignored or give a wrong number."""
    for name, (harmless, instead) in _REPLACED.items():
        is_debugging = name.startswith("limit") and trainer.fast_dev_run  # type: ignore[attr-defined]
        if getattr(trainer, name) not in harmless and not is_debugging:
            raise InputError(f"trainer.{name} is not supported. {instead}.")
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    if any(isinstance(callback, GradientAccumulationScheduler) for callback in callbacks):
        instead = _REPLACED["accumulate_grad_batches"][1]
        raise InputError(f"GradientAccumulationScheduler is not supported. {instead}.")
    if trainer.precision not in ("32-true", "64-true"):
        raise InputError(
            f"trainer.precision = {trainer.precision} is too coarse for ratios of amplitudes. "
            "Use 32 or 64."
        )
    refuse_accelerator(type(trainer.accelerator).__name__.removesuffix("Accelerator").lower())
    strategy = trainer.strategy
    # Only the launcher of ddp_spawn and ddp_notebook hands results back, and it drops ours.
    spawns = hasattr(strategy.launcher, "get_extra_results")
    shards = "DeepSpeed" in type(strategy).__name__
    if spawns or shards or not isinstance(strategy, SingleDeviceStrategy | DDPStrategy):
        raise InputError(
            "this trainer.strategy is not supported. Use auto or ddp, and in a notebook one device."
        )
    if steps_between_validations(trainer) > 1 and trainer.check_val_every_n_epoch not in (None, 1):
        raise InputError(
            "an epoch is one step, so trainer.val_check_interval and check_val_every_n_epoch "
            "say the same. Keep one."
        )


def refuse_accelerator(name: object) -> None:
    if name == "mps":
        raise InputError(
            "Apple's GPU has no float64, which the statistics need. Use "
            '--trainer.accelerator=cpu, or in Python Trainer(accelerator="cpu").'
        )


def steps_between_validations(trainer: Trainer) -> int:
    """Return val_check_interval if it is a number of steps, and otherwise 0."""
    interval = getattr(trainer, "val_check_interval", None)  # absent if it is a time
    return interval if isinstance(interval, int) else 0
