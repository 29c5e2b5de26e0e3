"""The memory and the time of a config, from steps on small batches."""

import math
import time
from typing import Any

import numpy as np
import torch

from antn_lightning.cli.doctor.trials import trainer_on
from antn_lightning.cli.request import Request
from antn_lightning.cli.session import Session
from antn_lightning.errors import InputError
from antn_lightning.estimators.jacobian import jacobians, trainable_blocks
from antn_lightning.mps.dense import padded, random_mps
from antn_lightning.resources import machine_memory
from antn_lightning.runs.progress_bar import duration
from antn_lightning.samplers.streams import draw
from antn_lightning.training.data import SampleDataModule

_LONG_STEP_SECONDS, _GROWTH = 3.0, 4


def forecast(request: Request, device: torch.device, n_ranks: int) -> str:
    session = Session(request)
    module, data = session.model, session.datamodule
    data.require_room(module)
    if hasattr(module, "budget"):
        return (
            f"{duration(module.budget.seconds)}, the budget. DMRG takes at most half of the "
            f"{machine_memory() / 1e9:.1f} GB, and the other stages fit their pieces to the device."
        )
    _start_anywhere(module)
    batch, steps = math.ceil(data.batch_size / n_ranks), session.config["trainer.max_steps"]
    seconds = _step_seconds(session, device, batch)
    needed = _bytes(session, device, batch, n_ranks)
    total = machine_memory() / n_ranks
    if device.type != "cpu":
        total = torch.cuda.get_device_properties(device).total_memory
    memory = f"about {needed / 1e9:.2g} GB of {total / 1e9:.0f} on each of {n_ranks} rank(s)"
    if needed > total:
        raise InputError(f"it needs {memory}. Lower data.batch_size, or use more devices.")
    text = f"{memory}; on {device} a step takes about {duration(seconds)}"
    if steps < 0:
        return text
    plain = min(module.optimizer_settings.plain_steps, steps)
    work = steps - plain + plain / module.psi.n_images + data.test_size / data.batch_size
    return f"{text}, and the run {duration(work * seconds)}, apart from DMRG and observables"


def _start_anywhere(module: Any) -> None:
    """A random MPS costs about as much as DMRG's, which may take an hour to find."""
    ansatz, rng = module.ansatz, np.random.default_rng(0)
    tensors = random_mps(module.lattice.n_sites, ansatz.bond_dim, rng, ansatz.real)
    module.antn.set_mps(padded(tensors, ansatz.bond_dim))
    module.start.load_state_dict({"needs_noise": False, "summary": {}})
    module.steps = module.optimizer_settings.plain_steps


def _step_seconds(session: Session, device: torch.device, batch: int) -> float:
    """Time ever larger batches until their samples outweigh the fixed cost, and scale up."""
    accumulation = session.config_init["accumulation"]
    precision = session.config["trainer.precision"]

    def timed(size: int) -> float:
        trainer = trainer_on(device, accumulation, max_steps=1, precision=precision)
        began = time.monotonic()
        trainer.fit(session.model, SampleDataModule(max(size, 2)))
        return time.monotonic() - began

    timed(size := 2)  # the first step also loads libraries
    least = seconds = timed(size)
    while size < batch and seconds < least + max(least, _LONG_STEP_SECONDS):
        seconds = timed(size := min(_GROWTH * size, batch))
    return seconds if size >= batch else least + (seconds - least) * batch / size


def _bytes(session: Session, device: torch.device, batch: int, n_ranks: int) -> float:
    """Add up the weights with their optimiser, the activations, and the natural gradient."""
    psi = session.model.psi.to(device)
    each = 2**60 / psi.rows_in(2**60)
    rows = min(session.config_init["accumulation"].micro_batch_for(psi), batch * psi.n_images)
    total = rows * each + 4 * sum(weight.nbytes for weight in psi.parameters())
    if session.model.optimizer_settings.name == "sr":
        blocks = jacobians(psi, draw(psi, (0,), range(1)), trainable_blocks(psi.base))
        distinct = min(batch * n_ranks, math.prod(psi.dims))
        total += distinct / n_ranks * sum(b.inputs.nbytes + b.gradients.nbytes for b in blocks)
        total += 20 * ((2 - psi.is_real) * distinct) ** 2
    return total
