"""The `shots` command."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from antn_lightning.ansatz.settings import mps_wavefunction
from antn_lightning.checkpoint import find_checkpoint
from antn_lightning.cli import Parser, path_of
from antn_lightning.errors import InputError
from antn_lightning.estimators.shots import draw_outcomes
from antn_lightning.files import write_atomically
from antn_lightning.formats.shots import AXES, shots_table
from antn_lightning.formats.text import MAX_MODEL_BYTES
from antn_lightning.limits import MAX_BOND_DIM, require_count
from antn_lightning.mps.targets import MPSState, Target
from antn_lightning.progress import shown
from antn_lightning.samplers.streams import Stream, generator
from antn_lightning.state import rebuild
from antn_lightning.wavefunction import Wavefunction


def run(args: Sequence[str]) -> None:
    parser = Parser("shots STATE [--n_shots N] [--bases B] [--seed S] [--output FILE]")
    parser.add_argument("state", type=path_of, metavar="STATE")
    parser.add_argument("--n_shots", type=count, default=10_000)
    parser.add_argument("--bases", default="random")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=path_of, default=Path("shots.csv"))
    options = parser.parse_intermixed_args(args)
    require_count("--seed", options.seed, 0)
    if options.output.exists():
        raise InputError(f"{options.output} exists. Move it away, or choose another --output.")
    psi = _state(options.state)
    require_count("--n_shots", options.n_shots, 1, MAX_MODEL_BYTES // (2 * psi.n_sites + 5))
    key = options.seed, Stream.USER
    axes = _axes(options.bases, options.n_shots, psi.n_sites, generator(*key))
    with shown("shots"):
        outcomes = draw_outcomes(psi, torch.from_numpy(axes), key)
    write_atomically(options.output, shots_table(axes, outcomes.numpy()))
    print(f"{options.n_shots:,} shots of {psi.n_sites} qubits written to {options.output}")


def count(text: str) -> int | float:
    """Read 100000 or 1e5."""
    return int(value) if (value := float(text)).is_integer() else value


def _state(path: Path) -> Wavefunction:
    if path.suffix not in (".npy", ".npz"):
        psi = rebuild(find_checkpoint(path)[1]).requires_grad_(False)
        if max(psi.dims) > 2:
            raise InputError(f"shots are of qubits, and {path} has larger spins. Use State.sample.")
        return psi
    state = Target(path=str(path)).build()
    order = state.order if isinstance(state, MPSState) else np.arange(state.n_sites)
    return mps_wavefunction(state.to_mps(MAX_BOND_DIM, order), order)


def _axes(bases: str, n_shots: int, n_sites: int, rng: np.random.Generator) -> np.ndarray:
    if bases in ("random", "pairs"):
        axes = rng.integers(0, 3, (n_shots, n_sites), np.int8)
        if bases == "pairs":
            first, sites = rng.integers(0, max(n_sites - 1, 1), (n_shots, 1)), np.arange(n_sites)
            axes *= (first <= sites) & (sites <= first + 1)
        return axes
    listed = re.split(r"[,\s]+", bases.upper().strip("[], "))
    if not all(re.fullmatch(f"[XYZ]|[XYZ]{{{n_sites}}}", basis) for basis in listed):
        raise InputError(
            f"--bases {bases[:60]} is not allowed. Use random, pairs, or a list such as XZY,ZZZ "
            f"with {n_sites} letters in each, or one letter for all qubits."
        )
    rows = [np.resize([AXES.index(letter) for letter in basis], n_sites) for basis in listed]
    return np.resize(np.array(rows, np.int8), (n_shots, n_sites))
