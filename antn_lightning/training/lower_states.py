"""The saved states that an excited one must be orthogonal to."""

import hashlib
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from antn_lightning.ansatz.wavefunction import TREE_SITES, Wavefunction
from antn_lightning.errors import InputError
from antn_lightning.estimators.large_bond import LargeBondState
from antn_lightning.estimators.monte_carlo import MonteCarlo
from antn_lightning.estimators.observables import expect, fidelity
from antn_lightning.estimators.sampling import Stream
from antn_lightning.estimators.statistics import with_error
from antn_lightning.formats.checkpoint import LAST, find_checkpoint, weights_of
from antn_lightning.formats.records import read_json
from antn_lightning.physics.hamiltonian import Hamiltonian
from antn_lightning.physics.lattice import Lattice
from antn_lightning.physics.space import Mask
from antn_lightning.progress import shown
from antn_lightning.state import rebuild, saved_hamiltonian

_SAMPLES, _SAMPLES_THAT_REPEAT = 1024, 16384
# An overlap matters if it is this large, or shifts the energy by this share of the gap.
_LARGE_OVERLAP, _LARGE_BIAS = 0.01, 1e-3


@dataclass(frozen=True)
class LowerState:
    """A saved state of the same Hamiltonian.

    Attributes:
        psi: Without any Lanczos step, whose amplitudes are dear and hardly change an overlap.
        digest: Of its weights, so that its folder may move.
    """

    path: str
    digest: str
    psi: Wavefunction
    energy: float
    error: float


def open_lower_states(
    sources: Sequence[str | os.PathLike[str]] | str, hamiltonian: Hamiltonian, mask: Mask | None
) -> list[LowerState]:
    """Open each run once, and refuse those of another lattice or Hamiltonian."""
    sources = [sources] if isinstance(sources, str | os.PathLike) else sources
    states = (_opened(os.fspath(source), hamiltonian, mask) for source in sources)
    return list({state.digest: state for state in states}.values())


def plain_samples(psi: Wavefunction) -> int:
    """Return how many samples measure an overlap of this state."""
    return _SAMPLES_THAT_REPEAT if psi.n_sites <= TREE_SITES else _SAMPLES


def without_step(psi: Wavefunction) -> Wavefunction:
    return psi.without_step() if isinstance(psi, LargeBondState) else psi


def compared(
    psi: Wavefunction,
    energy: Mapping[str, float],
    lower: Sequence[LowerState],
    monte_carlo: MonteCarlo,
    n_samples: int,
) -> dict[str, Any]:
    """Return the overlaps and the gap, as result.json has them."""
    overlaps = []
    for state in lower:
        found = fidelity(without_step(psi), state.psi.to(psi.device), monte_carlo, n_samples)
        entry = {"run": state.path, "mean": found.mean, "error": found.error}
        overlaps.append(entry | {"energy": state.energy, "energy_error": state.error})
    if not lower:
        return {"overlaps": []}
    lowest = min(lower, key=lambda state: state.energy)
    return {
        "overlaps": overlaps,
        "gap": energy["energy"] - lowest.energy,
        "gap_error": math.hypot(energy["energy_error"], lowest.error),
    }


def gap_warnings(result: Mapping[str, Any], way_out: str) -> Iterator[str]:
    """An overlap F with a state that lies D lower takes about F D off the energy."""
    for entry in result["overlaps"]:
        overlap, error = entry["mean"], entry["error"]
        bias = overlap * abs(result["energy"] - entry["energy"]) / max(1 - overlap, 1e-3)
        matters = bias > max(result["gap_error"], _LARGE_BIAS * abs(result["gap"]))
        if overlap > 3 * error and (matters or overlap > _LARGE_OVERLAP):
            yield (
                f"The overlap with {entry['run']} is {with_error(overlap, error)}, so this is not "
                f"yet another level, and the gap is too small by {bias:.2g} or more. {way_out}"
            )
    if "gap" in result and result["gap"] < -4 * result["gap_error"] - 1e-6 * abs(result["energy"]):
        yield (
            "The energy is below those of all the saved states, so none of them is the ground "
            "state. Check their sectors, or train them for longer."
        )


def _opened(source: str, hamiltonian: Hamiltonian, mask: Mask | None) -> LowerState:
    try:
        file, checkpoint = find_checkpoint(source)
    except InputError as error:
        raise InputError(f"orthogonal_to: {error}") from None
    header, operator = checkpoint["antn"], hamiltonian.operator
    saved, lattice = saved_hamiltonian(header), Lattice(**header["lattice"])
    if saved is None or saved.operator.fingerprint != operator.fingerprint:
        is_same = str(lattice) == str(hamiltonian.lattice)
        other = "Hamiltonian" if is_same else f"lattice ({lattice}, not {hamiltonian.lattice})"
        raise InputError(
            f"orthogonal_to: {source} is a state of another {other}. Give runs of the same model, "
            "or use their config."
        )
    psi = rebuild(checkpoint, mask if header.get("own_mask") else None).requires_grad_(False)
    digest = hashlib.sha256()
    for weight in weights_of(checkpoint).values():
        digest.update(weight.numpy().tobytes())
    record = file.parents[1] / "result.json" if file.match(str(LAST)) else None
    result = read_json(record) if record and record.exists() else {}
    if result.get("steps") == header["steps"] and result.get("energy") is not None:
        energy = result["energy"], result["energy_error"]
    else:
        with shown(f"energy of {Path(source).name}"):
            found = expect(psi, operator, MonteCarlo((Stream.RETEST,)), plain_samples(psi))
        energy = found.mean, found.error
    path = os.path.abspath(os.path.expanduser(source))
    return LowerState(path, digest.hexdigest(), without_step(psi), *energy)
