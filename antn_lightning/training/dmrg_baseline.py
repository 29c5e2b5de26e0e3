"""DMRG alone, as a result and a saved state like those of training."""

import dataclasses
import time
from typing import Any

import numpy as np

from antn_lightning.checkpoint import Checkpoint
from antn_lightning.estimators.statistics import v_score
from antn_lightning.mps.dense import MPS, padded
from antn_lightning.training.identity import checkpoint_header, result_header
from antn_lightning.training.starts.ground_state import search_summary
from antn_lightning.training.vmc import VMC

# What a config's `model` section becomes, whatever it says.
PLAIN_MPS: dict[str, Any] = {
    "ansatz": {
        "backbone": "none",
        "start": "dmrg",
        "start_path": None,
        "marshall": False,
        "even_parity": [],
        "odd_parity": [],
        "symmetry": {"group": "none", "character": "auto", "spin_flip": "none"},
    },
    "optimizer": {"mps_lr_scale": 1},
}


def dmrg_baseline(problem: VMC) -> tuple[MPS, dict[str, Any], Checkpoint]:
    """Return the MPS that this module would start from, its result.json and its checkpoint."""
    began, finder = time.monotonic(), problem.start_finder()
    found = finder.run_dmrg(problem.ansatz.bond_dim)
    seconds, tensors = time.monotonic() - began, found.mps.to_dense_tensors()
    # The energy is that of the MPS as it is, so the saved state gets no mask.
    unmasked = dataclasses.replace(problem.ansatz, total_sz=None)
    module = VMC(problem.hamiltonian, unmasked, seed=problem.seed).double()
    module.antn.set_mps(padded(tensors, unmasked.bond_dim))
    is_in_sector = found.sz_variance < 1e-6 or not problem.space.total_sz
    summary = finder.references() if is_in_sector and problem.space.mask is None else {}
    n, offset = module.lattice.n_sites, module.operator.trace_mean
    result: dict[str, Any] = result_header(module) | {
        **summary,
        "objective": "dmrg",
        "training_seconds": seconds,
        "n_parameters": sum(t.size * (1 + np.iscomplexobj(t)) for t in tensors),
        "energy": found.energy,
        "energy_error": 0.0,
        "energy_per_site": found.energy / n,
        "energy_per_site_error": 0.0,
        "variance": found.variance,
        "v_score": found.variance and v_score(found.variance, found.energy - offset, n),
        "n_samples": 0,
        "sz": found.sz,
        "sz_variance": found.sz_variance,
        "cached": found.cached,
        **search_summary(found),
    }
    start = {"needs_noise": False, "summary": summary}
    header = checkpoint_header(module) | {"elapsed": seconds, "start": start}
    return tensors, result, {"state_dict": module.state_dict(), "global_step": 0, "antn": header}
