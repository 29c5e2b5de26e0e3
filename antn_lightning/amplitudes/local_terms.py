"""What one local energy tells about a configuration, in units of the root of its envelope q."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import torch
from torch import Tensor

from antn_lightning.amplitudes.base import Amplitude, amplitude_ratio
from antn_lightning.amplitudes.blur import blur_chances, blurred_density
from antn_lightning.amplitudes.memory import spins_at_once
from antn_lightning.physics.configurations import distinct
from antn_lightning.physics.connections import connections
from antn_lightning.physics.operator import Operator
from antn_lightning.progress import tracked

_SPINS_AT_ONCE = 2**23  # over all connected configurations


@dataclass
class LocalTerms:
    """Tensors of one shape, in double precision. The first three are 0 where q is.

    Attributes:
        psi: psi(x) / sqrt(q(x)), complex.
        applied: (H psi)(x) / sqrt(q(x)), complex.
        off_diagonal: The sum of |<x|H|y>| sqrt(q(y) / q(x)) over every other y.
        diagonal: <x|H|x>.
        log_envelope: log q(x).
        unprojected: The local energy of the unprojected state, averaged over the images of x by
            their probabilities. Its mean is that state's energy.
        log_blurred: The log density of blurred samples of q.
    """

    psi: Tensor
    applied: Tensor
    off_diagonal: Tensor
    diagonal: Tensor
    log_envelope: Tensor
    unprojected: Tensor
    log_blurred: Tensor

    def tensors(self) -> list[Tensor]:
        return [getattr(self, field.name) for field in fields(self)]

    def __getitem__(self, index: Tensor | slice | tuple[slice, int]) -> "LocalTerms":
        return LocalTerms(*(tensor[index] for tensor in self.tensors()))


class Connected(NamedTuple):
    """Each connected configuration's row of x, spins, element and part of `off_diagonal`."""

    row: Tensor
    y: Tensor
    elements: Tensor
    weights: Tensor


@torch.no_grad()
def local_terms(
    psi: Amplitude, hamiltonian: Operator, x: Tensor, at_nodes: bool = False
) -> LocalTerms:
    """Return `with_connected`'s terms for any number of configurations, each distinct one once."""
    x, place = distinct(x.to(torch.int8))
    parts = tracked(x.split(rows_for_terms(hamiltonian, x.device)))
    found = [with_connected(psi, hamiltonian, part, at_nodes)[0].tensors() for part in parts]
    return LocalTerms(*map(torch.cat, zip(*found, strict=True)))[place]


def with_connected(
    psi: Amplitude, hamiltonian: Operator, x: Tensor, at_nodes: bool = False
) -> tuple[LocalTerms, Connected]:
    """With `at_nodes`, q(x) is the largest q nearby, since x may have no psi and yet an H psi."""
    diagonal, row, y, elements, pattern = connections(hamiltonian, x)
    of_x, of_y = psi.logs_near(x, row, y)
    log_q = (
        of_x.envelope.scatter_reduce(0, row, of_y.envelope, "amax") if at_nodes else of_x.envelope
    )
    root = (log_q.double() / 2).nan_to_num(nan=torch.nan, neginf=torch.inf)
    own = torch.polar((of_x.psi.real - root).exp(), of_x.psi.imag.double())
    terms = elements * torch.polar((of_y.psi.real - root[row]).exp(), of_y.psi.imag.double())
    weights = elements.abs() * (of_y.envelope / 2 - root[row]).exp()
    inverse = torch.complex(2 * root - of_x.images.real, of_x.images.imag.double())  # q / psi(g x)*
    overlaps = amplitude_ratio(of_y.images, inverse[:, row]).mean(0)
    chances = blur_chances(hamiltonian, x.device)[pattern]
    return LocalTerms(
        own,
        (diagonal * own).index_add_(0, row, terms),
        torch.zeros_like(root).index_add_(0, row, weights),
        diagonal.real,
        log_q.double(),
        diagonal.real.index_add(0, row, (elements * overlaps).real),
        blurred_density(of_x.envelope, of_y.envelope, row, chances),
    ), Connected(row, y, elements, weights)


def rows_for_terms(hamiltonian: Operator, device: torch.device) -> int:
    spins = spins_at_once(device, _SPINS_AT_ONCE, copies=16)  # one for each image under a group
    return max(1, spins // (max(len(hamiltonian.flips), 1) * hamiltonian.n_sites))
