import sys
from pathlib import Path

import numpy as np
import torch
from helpers import amplitudes, random_state

from antn_lightning import J1J2, Lattice
from antn_lightning.estimators.local_values import local_values
from antn_lightning.samplers.streams import draw

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
from textbook import TextbookANTN  # noqa: E402


@torch.no_grad()
def textbook_copy(psi, side):
    """Give the textbook's masked convolutions the weights of our cropped kernels."""
    sites, width = psi.core.network.sites, psi.core.network.backbone.width
    parts = [site.mps.weight.T.reshape(site.left, 2, 2, site.right) for site in sites]
    textbook = TextbookANTN(side, [torch.complex(*part.unbind(1)) for part in parts], width)
    for site, head in zip(sites, textbook.heads, strict=True):
        for ours, theirs in zip(site.head.parameters(), head.parameters(), strict=True):
            theirs.copy_(
                ours.view(site.left, 2, 2 * site.right, -1).transpose(1, 2).reshape_as(theirs)
            )
    for ours, theirs in zip(psi.core.network.backbone.layers, textbook.layers, strict=True):
        for name, (rows, cols) in {
            "vertical": (2, 3),
            "horizontal": (1, 2),
            "link": (1, 1),
            "output": (1, 1),
        }.items():
            linear, conv = getattr(ours, name), getattr(theirs, name)
            kernel = linear.weight.view(linear.out_features, rows, cols, -1)
            conv.weight[:, :, :rows, :cols] = kernel.permute(0, 3, 1, 2)
            if linear.bias is not None:
                conv.bias.copy_(linear.bias)
    return textbook


def test_the_textbook_baseline_computes_the_same_amplitudes_and_local_energies():
    psi, h = random_state((5, 5), n_layers=7), J1J2(Lattice((5, 5)), j2=0.5)
    textbook, x = textbook_copy(psi, 5), draw(psi, (0,), range(6)).long()
    with torch.no_grad():
        np.testing.assert_allclose(amplitudes(textbook(x)), amplitudes(psi(x)), rtol=1e-3)
    theirs = textbook.local_energies(x, h.weighted_bonds())
    np.testing.assert_allclose(theirs, local_values(psi, h.operator, x), rtol=1e-3)
