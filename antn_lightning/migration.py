"""Bringing the checkpoints of earlier formats up to date, in place."""

import cmath
import hashlib
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from torch import Tensor

from antn_lightning.ansatz.symmetry import Symmetry
from antn_lightning.physics.convert import saved_hamiltonian
from antn_lightning.physics.groups import Generator, Group
from antn_lightning.physics.lattice import Lattice
from antn_lightning.physics.units import unit_of

_Entries = dict[str, Any]
_NETWORK_UNIT = 2 / 9  # of a lattice network's gradients in format 2, in site strengths
_PLENTY = 1e12  # of samples or seconds: format 2 kept a budget's choices, and not their reasons


def digest_of(weights: Iterable[Tensor], description: str = "") -> str:
    """Return what tells a saved state from others, wherever its folder is."""
    digest = hashlib.sha256(description.encode())
    for weight in weights:
        digest.update(weight.numpy().tobytes())
    return digest.hexdigest()


def from_format_1(checkpoint: _Entries) -> None:
    header, steps = checkpoint["antn"], checkpoint["global_step"]
    header["ansatz"]["symmetry"].setdefault("project", False)
    summary = header.pop("facts")
    header |= {
        "steps": steps,
        "start": {"needs_noise": summary.pop("needs_noise", False), "summary": summary},
        "schedule": {
            "optimizer": "Spring" if header["optimizer"]["name"] == "sr" else "Adam",
            "schedulers": [],
        },
        "micro_batch": checkpoint.get("callbacks", {}).pop("GradientAccumulation", {}),
    }


def from_format_2(checkpoint: _Entries) -> None:
    """Describe the state by its parts, and give each its weights. Runs above it know its digest."""
    header = checkpoint["antn"]
    header["digest"] = digest_of(checkpoint["state_dict"].values())
    weights = {key.removeprefix("psi."): value for key, value in checkpoint["state_dict"].items()}
    convert = _large_bond if "large_bond" in header else _guided if "guided" in header else _dense
    base, sampler, prefixes = convert(checkpoint, weights)
    header["state"] = {"kind": "state", "base": base, "sampler": sampler}

    def renamed(old: _Entries) -> _Entries:
        found = ((key, prefix) for key in old for prefix in prefixes if key.startswith(prefix))
        return {prefixes[prefix] + key.removeprefix(prefix): old[key] for key, prefix in found}

    checkpoint["state_dict"] = {f"psi.{key}": value for key, value in renamed(weights).items()}
    if best := checkpoint.get("best"):
        best["weights"] = renamed(best["weights"])


def _dense(checkpoint: _Entries, weights: _Entries) -> tuple[_Entries, _Entries, dict[str, str]]:
    header = checkpoint["antn"]
    symmetry, lattice = Symmetry(**header["ansatz"]["symmetry"]), Lattice(**header["lattice"])
    generators = symmetry.generators(lattice, with_flip=symmetry.average_flip)
    sign = (1 - 2 * int(weights["flip_is_odd"])) * (symmetry.has_flip and not symmetry.average_flip)
    antn = {"kind": "antn", "flip_sign": sign}
    base, sampler = _projected(antn, lattice.n_sites, generators, weights), {"kind": "direct"}
    if base is antn:
        return base, sampler, {"network.": "base.network."}
    antn["flip_sign"] = 0 if base["flip_sign"] else sign
    if symmetry.project or "has_come_to_project" in weights:
        return base, {"kind": "rejection", "proposal": sampler}, {"network.": "base.base.network."}
    return base | {"kind": "symmetrised"}, sampler, {"network.": "base.base.network."}


def _large_bond(
    checkpoint: _Entries, weights: _Entries
) -> tuple[_Entries, _Entries, dict[str, str]]:
    header = checkpoint["antn"]
    saved, summary = header.pop("large_bond"), header["start"]["summary"]
    mps = {"kind": "mps"} | {key: saved[key] for key in ("sizes", "order", "modulus", "is_complex")}
    base = _projected(mps, len(saved["order"]), saved["generators"], weights)
    prefixes = {"network.": "base." * (1 + (base is not mps) + saved["is_stepped"])}
    if saved["is_stepped"]:
        hamiltonian, unit = saved_hamiltonian(header), weights.pop("step.unit")
        assert hamiltonian is not None
        weights |= {name: weights[name] / unit for name in ("step.energy", "step.spread")}
        base = {"kind": "stepped", "base": base, "width": weights["step.head.weight"].shape[1]}
        base["unit"] = float(unit) * unit_of(hamiltonian.operator)
        base["unprojected_energy"], prefixes["step."] = saved.get("plain_energy"), "base.step."
    header["stages"] = {
        "done": ["dmrg", "project"],
        "may_step": saved["is_stepped"],
        "seconds_left": _PLENTY,
        "sample_seconds": summary["plan"]["sample_seconds"],
    }
    return base, {"kind": "direct"}, prefixes


def _guided(checkpoint: _Entries, weights: _Entries) -> tuple[_Entries, _Entries, dict[str, str]]:
    header = checkpoint["antn"]
    saved, plan = header.pop("guided"), header["start"]["summary"]["plan"]
    names = {"turns": "phases", "is_even": "is_flip_symmetric"}
    design = {names.get(key, key): value for key, value in saved["design"].items()}
    network = {"kind": "lattice_network", "design": design}
    base = _projected(network, len(design["phases"]), saved["generators"], weights)
    sampler = {key: design[key] for key in ("charge", "modulus", "is_flip_symmetric", "is_uniform")}
    sampler |= {"kind": "guided", "isometries": saved["isometries"], "n_candidates": saved["tries"]}
    passes = ["plain", "projected", "trained"].index(header.pop("rounds")["stage"])
    header["stages"] = {
        "done": ["probe", *["train", "project"] * passes],
        "network_samples": _PLENTY,
        "has_network": True,
        "needs_network": True,
    } | {key: plan[key] for key in ("batch_size", "sample_seconds")}
    header["schedule"] = {"optimizer": "Spring", "schedulers": []}
    checkpoint["optimizer_states"] = []
    if descent := checkpoint.pop("descent", None):
        spring, *of_guide = descent["optimizers"]
        for state in spring["state"].values():
            state |= {name: _NETWORK_UNIT * direction for name, direction in state.items()}
        checkpoint["optimizer_states"] = [spring]
        checkpoint["guide_fit"] = {"share": descent["share"], "optimizers": of_guide}
        plan["unlogged_steps"] = descent["steps"] - header["steps"]  # those counted rounds of steps
    prefixes = {"network.": "base." * (1 + (base is not network)), "guide.": "sampler.guide."}
    return base, sampler, prefixes | {"log_norm": "sampler.log_norm"}


def _projected(
    base: _Entries, n_sites: int, generators: list[Generator], weights: _Entries
) -> _Entries:
    """Read the eigenvalues off the table of the character, which an averaged spin flip doubled."""
    group, table = Group(n_sites, generators), weights["character"].tolist()
    if len(table) == 1:
        return base
    chi = [cmath.exp(1j * math.tau * entry / len(table)) for entry in table]
    places = (
        np.argmax((group.permutations == p).all(1) & (group.flips == f)) for p, f in generators
    )
    return {
        "kind": "projected",
        "generators": generators,
        "eigenvalues": [str(chi[place]) for place in places],
        "flip_sign": round(chi[len(group)].real) if len(table) > len(group) else 0,
        "base": base,
    }
