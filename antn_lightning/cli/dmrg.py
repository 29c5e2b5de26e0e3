"""The `dmrg` command."""

from collections.abc import Sequence

from antn_lightning.checkpoint import LAST, write_checkpoint
from antn_lightning.cli.output import print_result
from antn_lightning.cli.request import Request
from antn_lightning.cli.session import Session
from antn_lightning.errors import InputError
from antn_lightning.mps.dense import save_mps
from antn_lightning.progress import is_first_rank
from antn_lightning.training.dmrg_baseline import PLAIN_MPS, dmrg_baseline
from antn_lightning.training.identity import identity_of
from antn_lightning.training.outline import sites_and_sector


def run(args: Sequence[str]) -> None:
    request = Request.from_args(args, may_dry_run=True)
    if request.get("model.hamiltonian") is None and not request.flags:
        raise InputError("dmrg needs model.hamiltonian. Try --config conf/vmc_10x10.yaml.")
    if request.get("model.budget") is not None:
        raise InputError("dmrg takes no budget. Use fit with --model.ansatz.backbone=none.")
    if request.get("model.orthogonal_to") is not None:
        raise InputError(
            "dmrg finds ground states only. Use fit --config conf/auto.yaml with "
            "--model.ansatz.backbone=none."
        )
    request.set("model", PLAIN_MPS)
    request.set("trainer.accelerator", "cpu")  # DMRG needs no GPU, so a broken one is no error
    session = Session(request)
    if not is_first_rank():
        return
    module = session.model
    if request.is_dry_run:
        session.dry_run([f"DMRG at bond {module.ansatz.bond_dim}", *sites_and_sector(module)])
        return
    session.introduce()
    with session.run_folder(f"dmrg-{request.name or 'run'}") as folder:
        folder.claim(identity_of(module) | {"objective": "dmrg"})
        folder.write_config(session.config_text())
        mps, result, checkpoint = dmrg_baseline(module)
        for earlier in ("result.json", "mps.npz"):
            folder.set_aside(earlier)
        write_checkpoint(checkpoint, folder.path / LAST)
        save_mps(folder.path / "mps.npz", mps, module.space.order)
        folder.write_json("result.json", result)
        print_result(module.result_lines(result), result, folder.path / "result.json")
