"""The sites that a few flipped spins reach, layer by layer, in a network over neighbours."""

import torch
from torch import Tensor
from torch.nn.functional import pad

MOST_FLIPS = 4


class Footprints:
    """Lists of sites for each distinct pattern of flips. They ascend, and are padded with n_sites.

    Attributes:
        flips: The flipped sites of each row, (rows, most flips).
        pattern: Which of the distinct patterns each row has.
        sites: For each layer, (patterns, reached). The last column is always padding.
        sources: For each layer after the first, (patterns, reached, slots): slots times the place
            of that neighbour in the layer before, plus the slot. One that is not reached there
            gets the last place.
    """

    def __init__(self, neighbours: Tensor, changed: Tensor, depth: int) -> None:
        """`changed` is (rows, sites). A site must be a neighbour of each of its neighbours."""
        (n, slots), device = neighbours.shape, changed.device
        row, site = changed.nonzero().T.contiguous()
        place = torch.arange(len(row), device=device) - torch.searchsorted(row, row)
        self.flips = row.new_full((len(changed), int(place.max()) + 1), n)
        self.flips[row, place] = site
        digits = (n + 1) ** torch.arange(self.flips.shape[1], device=device)
        keys, self.pattern = (self.flips * digits).sum(1).unique(return_inverse=True)
        table, inner = pad(neighbours, (0, 0, 0, 1), value=n), keys[:, None] // digits % (n + 1)
        self.sites, self.sources = list[Tensor](), list[Tensor]()
        for layer in range(depth):
            outer = _without_repeats(table[inner].flatten(1), n)
            if layer:
                wanted = table[outer].flatten(1)
                found = torch.searchsorted(inner, wanted)
                is_missing = (inner.gather(1, found) != wanted) | (wanted == n)
                found = found.masked_fill_(is_missing, inner.shape[1] - 1).view(
                    len(keys), -1, slots
                )
                self.sources.append((found * slots + torch.arange(slots, device=device)).int())
            self.sites.append(inner := outer)


def _without_repeats(sites: Tensor, padding: int) -> Tensor:
    sites = sites.sort(1).values
    sites = sites.masked_fill(sites == pad(sites, (1, -1), value=-1), padding).sort(1).values
    return pad(sites[:, : int((sites < padding).sum(1).max())], (0, 1), value=padding)
