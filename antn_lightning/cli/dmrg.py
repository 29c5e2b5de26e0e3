"""The `dmrg` command."""

import dataclasses
import time
from collections.abc import Sequence

import numpy as np

from antn_lightning.cli.output import print_result
from antn_lightning.cli.request import Request
from antn_lightning.cli.session import Session
from antn_lightning.errors import InputError
from antn_lightning.estimators.statistics import v_score
from antn_lightning.physics.mps import padded, save_mps
from antn_lightning.progress import is_first_rank
from antn_lightning.training.checkpoint import LAST, Checkpoint, write_checkpoint
from antn_lightning.training.vmc import VMC

_PLAIN_MPS: dict[str, object] = {
    "backbone": "none",
    "start": "dmrg",
    "start_path": None,
    "marshall": False,
    "even_parity": [],
    "odd_parity": [],
    "symmetry": {"group": "none", "character": "auto", "spin_flip": "none"},
}


def run(args: Sequence[str]) -> None:
    request = Request.from_args(args)
    if request.get("model.hamiltonian") is None and not request.flags:
        raise InputError("dmrg needs model.hamiltonian. Try --config conf/vmc_10x10.yaml.")
    request.set("model.ansatz", _PLAIN_MPS)
    request.set("model.optimizer.mps_lr_scale", 1)
    session = Session(request)
    solver, name = session.model, f"dmrg-{request.name or 'run'}"
    assert isinstance(solver, VMC)
    if not is_first_rank():
        return
    with session.run_folder(name) as folder:
        folder.claim(solver.identity() | {"objective": "dmrg"})
        folder.write_config(session.config_text())
        began = time.monotonic()
        found = solver.run_dmrg(solver.ansatz.bond_dim)
        # The energy is that of the MPS as it is, so the saved state gets no mask.
        unmasked = dataclasses.replace(solver.ansatz, total_sz=None)
        module = VMC(solver.hamiltonian, unmasked, seed=solver.seed).double()
        module.elapsed = time.monotonic() - began
        module.psi.set_mps(padded(found.mps, unmasked.bond_dim))
        solver.find_facts()
        module.facts = solver.facts if found.sz_variance < 1e-6 or not solver.total_sz else {}
        n, offset = module.lattice.n_sites, module.operator.trace_mean.real
        result = module.describe() | {
            "objective": "dmrg",
            "n_parameters": sum(t.size * (1 + np.iscomplexobj(t)) for t in found.mps),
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
        }
        for earlier in ("result.json", "mps.npz"):
            folder.set_aside(earlier)
        checkpoint: Checkpoint = {"state_dict": module.state_dict(), "global_step": 0}
        module.on_save_checkpoint(checkpoint)
        write_checkpoint(checkpoint, folder.path / LAST)
        save_mps(folder.path / "mps.npz", found.mps, module.psi.network.order)
        folder.write_json("result.json", result)
        print_result(result, folder.path / "result.json")
