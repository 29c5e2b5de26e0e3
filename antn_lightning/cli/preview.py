"""What a command says before its work, and all that it does under --dry_run."""

from typing import Any

from antn_lightning.cli.session import Session
from antn_lightning.files import write_atomically
from antn_lightning.physics.description import describe, uncoupled_sites
from antn_lightning.progress import is_first_rank, log


def introduce(module: Any) -> None:
    """Log one line on the problem, and warn of sites that it leaves out."""
    log.info(_understood(module))
    _warn_of_free_sites(module)


def dry_run(session: Session, plan: list[str]) -> None:
    """Print the problem and the plan, and draw the lattice."""
    from antn_lightning.report.maps import numbered_lattice
    from antn_lightning.report.style import rendered

    if not is_first_rank():
        return
    module = session.model
    print(_understood(module), *(f"plan: {line}" for line in plan), sep="\n", flush=True)
    _warn_of_free_sites(module)
    with session.run_folder(f"dry-{session.request.name or 'run'}") as folder:
        picture = rendered(numbered_lattice(module.lattice, module.hamiltonian))["png"]
        folder.set_aside("lattice.png")
        write_atomically(folder.path / "lattice.png", picture)
    print(f"drawn in {folder.path / 'lattice.png'}")


def _understood(module: Any) -> str:
    if module.hamiltonian is None:
        return f"model: {module.lattice.n_sites:,} sites, objective {module.name}"
    return f"model: {describe(module.hamiltonian)}"


def _warn_of_free_sites(module: Any) -> None:
    if module.hamiltonian is not None and (free := uncoupled_sites(module.hamiltonian)):
        log.warning(
            f"{len(free)} of the sites are coupled to no other: {str(free[:8])[1:-1]}. If that is "
            "not meant, check lattice.shape and first_site."
        )
