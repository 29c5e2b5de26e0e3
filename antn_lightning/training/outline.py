"""What a run would do, in words, before it has done any of it."""

from typing import TYPE_CHECKING, Any

from antn_lightning.physics.lattice import site_order
from antn_lightning.physics.orders import best_order

if TYPE_CHECKING:
    from antn_lightning.training.objective import Objective

_MOST_LISTED = 128


def outline(module: "Objective", data: Any, max_steps: int) -> list[str]:
    """Return the stages of `fit`, a line each."""
    ansatz, symmetry = module.ansatz, module.ansatz.symmetry
    count = sum(parameter.numel() for parameter in module.psi.parameters())
    group = len(symmetry.build_group(module.lattice, with_flip=True))
    return [
        f"backbone {ansatz.backbone}, bond {ansatz.bond_dim}, {count:,} parameters, start "
        f"{ansatz.start}, {f'{group} symmetries' if group > 1 else 'no symmetry'}",
        *sites_and_sector(module),
        f"{f'{max_steps:,}' if max_steps >= 0 else 'unlimited'} steps of "
        f"{module.optimizer_settings.name} on {data.batch_size:,} samples, then measure on "
        f"{data.test_size:,}",
    ]


def sites_and_sector(module: "Objective") -> list[str]:
    """Return a line for the order of the sites, and one for the configurations."""
    lattice, kind, space = module.lattice, module.ansatz.order, module.space
    if kind == "auto" and module.hamiltonian is not None:
        order = best_order(lattice, module.hamiltonian.operator)
    else:
        order = site_order(lattice.grid, kind)
    listed = " ".join(map(str, order[:_MOST_LISTED])) + " ..." * (len(order) > _MOST_LISTED)
    sector = "not fixed" if space.total_sz is None else f"Sz = {space.total_sz:g}"
    return [f"site order {listed}", f"sector {sector if space.fixes_only_sz else 'set by a mask'}"]
