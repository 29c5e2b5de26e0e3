"""The `dmrg` command."""

from collections.abc import Sequence

from antn_lightning.checkpoint import LAST, write_checkpoint
from antn_lightning.cli.output import print_result
from antn_lightning.cli.request import Request
from antn_lightning.cli.session import Session
from antn_lightning.errors import InputError
from antn_lightning.mps.dense import save_mps
from antn_lightning.progress import is_first_rank, log
from antn_lightning.runs.folder import RunFolder
from antn_lightning.training.budget import dmrg
from antn_lightning.training.budget.levels import next_level
from antn_lightning.training.dmrg_baseline import PLAIN_MPS, dmrg_baseline
from antn_lightning.training.identity import identity_of
from antn_lightning.training.outline import sites_and_sector


def run(args: Sequence[str]) -> None:
    request = Request.from_args(args, may_dry_run=True)
    if request.get("model.hamiltonian") is None and not request.flags:
        raise InputError("dmrg needs model.hamiltonian. Try --config conf/vmc_10x10.yaml.")
    has_budget = request.get("model.budget") is not None
    if request.get("model.orthogonal_to") is not None and not has_budget:
        raise InputError(
            "dmrg finds ground states only. Use fit --config conf/auto.yaml with "
            "--model.ansatz.backbone=none."
        )
    if not has_budget:
        request.set("model", PLAIN_MPS)
    request.set("trainer.accelerator", "cpu")  # DMRG needs no GPU, so a broken one is no error
    session = Session(request)
    if not is_first_rank():
        return
    module = session.model
    if request.is_dry_run:
        plan = f"DMRG at bond {module.ansatz.bond_dim}"
        plan = f"DMRG for {module.budget.dmrg_seconds:.0f} s at most" if has_budget else plan
        session.dry_run([plan, *sites_and_sector(module)])
        return
    session.introduce()
    with session.run_folder(f"dmrg-{request.name or 'run'}") as folder:
        (_start_of_a_budget if has_budget else _baseline)(session, folder)


def _baseline(session: Session, folder: RunFolder) -> None:
    module = session.model
    folder.claim(identity_of(module) | {"objective": "dmrg"})
    folder.write_config(session.config_text())
    mps, result, checkpoint = dmrg_baseline(module)
    for earlier in ("result.json", "mps.npz"):
        folder.set_aside(earlier)
    write_checkpoint(checkpoint, folder.path / LAST)
    save_mps(folder.path / "mps.npz", mps, module.space.order)
    folder.write_json("result.json", result)
    print_result(module.result_lines(result), result, folder.path / "result.json")


def _start_of_a_budget(session: Session, folder: RunFolder) -> None:
    """Spend DMRG's share of the budget, so that a later `fit` finds that stage done."""
    module = session.model
    folder.claim(identity_of(module))
    module.trainer = session.build_trainer(folder)
    found = next_level(module, module.budget.dmrg_seconds, dmrg.lowest)
    result = {"energy": found.energy, "n_sites": module.lattice.n_sites}
    lines = [("DMRG start", module.energy_text(result, "energy"))]
    lines += [("bond", f"{found.bond}, ended by {found.ended_by}")]
    print_result(lines, {"warnings": dmrg.warnings(module, found)}, folder.path)
    log.info(f"to go on, give fit the same settings and --trainer.default_root_dir={folder.path}")
