"""Warnings of settings that the chosen ansatz or optimiser does not use."""

from antn_lightning.ansatz.settings import Ansatz
from antn_lightning.progress import log
from antn_lightning.training.optimizers.settings import Optimizer

_OF_A_NETWORK = "construction n_layers width weight_init head_bias head_lr_scale"


def warn_of_ignored_settings(ansatz: Ansatz, optimizer: Optimizer) -> None:
    """Name each setting that was changed from its default and has no effect."""
    if ansatz.symmetry.group == "auto" or ansatz.order == "auto" or ansatz.backbone == "lanczos":
        ansatz = Ansatz()  # a budget refuses the settings of the ansatz that it cannot use
    backbone, symmetry = f"backbone = {ansatz.backbone}", ansatz.symmetry
    has_group = symmetry.group != "none" or (symmetry.has_flip and symmetry.average_flip)
    runs_dmrg = ansatz.start == "dmrg" or not symmetry.is_trivial
    rules = (
        (_OF_A_NETWORK, backbone, ansatz.backbone == "none"),
        ("dilations", backbone, ansatz.backbone in ("transformer", "window", "none")),
        ("n_heads", backbone, ansatz.backbone in ("pixelcnn", "window", "none")),
        ("radius", backbone, ansatz.backbone in ("pixelcnn", "transformer", "none")),
        ("head_bias", "construction = shared", ansatz.construction == "shared"),
        ("dmrg_tries", f"start = {ansatz.start}", not runs_dmrg),
        ("average_flip", "spin_flip = none", not symmetry.has_flip),
        ("project plain_steps", "no symmetry.group", not has_group),
        ("shift momentum max_step", f"optimizer.name = {optimizer.name}", optimizer.name != "sr"),
        ("scaled_steps", "optimizer.name = sr", optimizer.name == "sr"),
    )
    reasons = {name: why for names, why, holds in rules if holds for name in names.split()}
    sections = (
        ("ansatz", ansatz, Ansatz(n_layers=Ansatz(ansatz.backbone).depth)),
        ("symmetry", symmetry, type(symmetry)()),
        ("optimizer", optimizer, Optimizer()),
    )
    for section, settings, default in sections:
        for name, value in vars(settings).items():
            if name in reasons and value not in (None, getattr(default, name)):
                log.warning(
                    f"{section}.{name} = {value} has no effect with {reasons[name]}. Leave it out."
                )
