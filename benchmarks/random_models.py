"""`fit` and `spectrum` on seeded small models, with diagonalisation off, against exact levels.

The exact levels come from a matrix built here and from LAPACK, and share no code with the package.
Each model adds a line to --output, from which a later call goes on.
"""

import argparse
import contextlib
import csv
import gc
import io
import json
import os
import tempfile
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations, pairwise
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from antn_lightning import cli
from antn_lightning.physics import exact

TOLERANCE = 1e-5  # of the sector's lowest energy, beyond three errors
PHASES = {"X": (1, 1), "Y": (-1j, 1j), "Z": (-1, 1)}  # on a down spin, and on an up spin

Term = tuple[float, str]


@dataclass
class Model:
    """Heisenberg bonds plus Pauli strings, and the sector that `spectrum` is asked for."""

    n: int
    edges: list[tuple[int, int, float]] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)
    sector: dict[str, Any] = field(default_factory=dict)
    is_ring: bool = False
    levels: int = 2


def number(rng: Generator, low: float, high: float) -> float:
    return round(rng.uniform(low, high), 2) or 0.01


def exchange(pairs: Sequence[Sequence[int]], *couplings: float) -> list[Term]:
    axes = [(a, c) for a, c in zip("XYZ", couplings, strict=True) if c]
    return [(c, f"{a}{i} {a}{j}") for i, j in pairs for a, c in axes]


def uniform_field(n: int, axis: str, strength: float) -> list[Term]:
    return [(strength, f"{axis}{i}") for i in range(n) if strength]


def ring(n: int, step: int = 1) -> list[tuple[int, int]]:
    return [(i, (i + step) % n) for i in range(n)]


def graph(rng: Generator, n: int, n_extra: int) -> list[tuple[int, int]]:
    """Return a random tree with some more edges."""
    tree = [(int(rng.integers(j)), j) for j in range(1, n)]
    others = [pair for pair in combinations(range(n), 2) if pair not in tree]
    return tree + [others[k] for k in rng.permutation(len(others))[:n_extra]]


def frustrated_ladder(rng: Generator) -> Model:
    """The spin of each rung is conserved, and the phases meet at a first-order transition."""
    rungs, coupling = int(rng.integers(4, 6)), number(rng, 0.9, 1.9)
    links = ring(rungs)[: rungs - (rng.random() < 0.7)]
    edges = [(2 * r, 2 * r + 1, coupling) for r in range(rungs)]
    edges += [(2 * r + a, 2 * s + b, 1.0) for r, s in links for a in (0, 1) for b in (0, 1)]
    return Model(2 * rungs, edges, uniform_field(2 * rungs, "Z", rng.choice([0, 0, 1.1, 2.7])))


def diamond_chain(rng: Generator) -> Model:
    n, edges = int(rng.choice([7, 9, 10])), []
    for i in range(0, n - 2, 3):
        edges += [(i + 1, i + 2, number(rng, 0.6, 2.2))]
        edges += [(tip, i + a, 1.0) for tip in (i, (i + 3) % n) for a in (1, 2)]
    return Model(n, edges)


def disconnected(rng: Generator) -> Model:
    edges, n = [], 0
    while n < 8:
        size, coupling = int(rng.integers(2, 5)), rng.choice([1, number(rng, 0.7, 1.5)])
        edges += [(n + i, n + j, coupling) for i, j in graph(rng, size, int(rng.integers(3)))]
        n += size
    return Model(n, edges, uniform_field(n, "Z", rng.choice([0, 0, 0.4])))


def j1j2_ring(rng: Generator) -> Model:
    n, j2 = int(rng.choice([7, 8, 9])), rng.choice([0.5, number(rng, 0, 0.9)])
    edges = [(i, j, 1.0) for i, j in ring(n)] + [(i, j, j2) for i, j in ring(n, 2)]
    sector = {"total_sz": n % 2 / 2 + int(rng.integers(2)), "momentum": int(rng.integers(n))}
    return Model(n, edges, sector=sector, is_ring=True)


def heisenberg_graph(rng: Generator) -> Model:
    n = int(rng.integers(8, 11))
    return Model(n, [(i, j, number(rng, -1, 1.5)) for i, j in graph(rng, n, n // 2)])


def symmetric_cluster(rng: Generator) -> Model:
    """A star, a wheel or a complete bipartite graph, whose levels are highly degenerate."""
    n, hubs = int(rng.integers(7, 11)), int(rng.integers(1, 4))
    edges = [(i, j, 1.0) for i in range(hubs) for j in range(hubs, n)]
    rim = rng.choice([0, number(rng, -1, 2)])
    return Model(n, edges + [(hubs + i, hubs + j, rim) for i, j in ring(n - hubs) if rim])


def xxz_in_a_field(rng: Generator) -> Model:
    n = int(rng.integers(8, 11))
    terms = exchange([*ring(n), *ring(n, 2)[: int(rng.integers(n + 1))]], 1, 1, number(rng, -2, 3))
    return Model(n, terms=terms + uniform_field(n, "Z", number(rng, 0, 5)))


def classical(rng: Generator) -> Model:
    n, is_degenerate = int(rng.integers(8, 12)), rng.random() < 0.5
    strings = [f"Z{i} Z{j}" for i, j in graph(rng, n, int(rng.integers(2 * n)))]
    terms = [(rng.choice([-1, 1]) if is_degenerate else number(rng, -2, 2), s) for s in strings]
    return Model(n, terms=terms + uniform_field(n, "Z", rng.choice([0, 0.05, 0.3])))


def quantum_glass(rng: Generator) -> Model:
    n = int(rng.integers(7, 11))
    terms = [(number(rng, -2, 2), f"Z{i} Z{j}") for i, j in graph(rng, n, 3 * n)]
    terms += [(number(rng, -0.4, 0.4), f"Z{i}") for i in range(n)]
    return Model(n, terms=terms + uniform_field(n, "X", number(rng, 0.05, 1)))


def ising_ring(rng: Generator) -> Model:
    n = int(rng.integers(7, 11))
    terms = exchange(ring(n), 0, 0, rng.choice([-1, 1])) + uniform_field(
        n, "X", number(rng, 0.2, 2)
    )
    sectors = [{"spin_flip": "odd"}, {"momentum": int(rng.integers(n))}, {}]
    return Model(n, terms=terms, sector=sectors[rng.integers(3)], is_ring=True)


def chiral_ring(rng: Generator) -> Model:
    """Dzyaloshinskii-Moriya terms are complex, and part the momenta k and -k."""
    n, twist = int(rng.integers(7, 11)), number(rng, 0.2, 1.5)
    terms = exchange(ring(n), 1, 1, number(rng, -1, 1.5)) + uniform_field(n, "Z", number(rng, 0, 1))
    terms += [term for i, j in ring(n) for term in ((twist, f"X{i} Y{j}"), (-twist, f"Y{i} X{j}"))]
    sector = {"momentum": int(rng.integers(n))} if rng.random() < 0.5 else {}
    return Model(n, terms=terms, sector=sector, is_ring=True)


def kitaev_ladder(rng: Generator) -> Model:
    """The flux through each plaquette is conserved."""
    rungs = int(rng.integers(4, 6))
    terms = [(number(rng, -1.5, 1.5), f"Z{2 * r} Z{2 * r + 1}") for r in range(rungs)]
    for r in range(rungs - 1):
        for leg in (0, 1):
            axis, site = "XY"[(r + leg) % 2], 2 * r + leg
            terms.append((number(rng, 0.5, 1.5), f"{axis}{site} {axis}{site + 2}"))
    return Model(2 * rungs, terms=terms)


def stabilisers(rng: Generator) -> Model:
    """A graph state's commuting terms, of which some may be missing, in a weak field."""
    n = int(rng.integers(7, 11))
    pairs, terms = graph(rng, n, 2), uniform_field(n, "Z", rng.choice([0, 0.1]))
    for site in range(int(rng.integers(3)), n):
        others = "".join(f" Z{i + j - site}" for i, j in pairs if site in (i, j))
        terms.append((number(rng, -1.5, 1.5), f"X{site}{others}"))
    return Model(n, terms=terms)


def xyz_chain(rng: Generator) -> Model:
    n = int(rng.integers(8, 11))
    terms = exchange(list(pairwise(range(n))), *(number(rng, -1.5, 1.5) for _ in "XYZ"))
    return Model(n, terms=terms + uniform_field(n, "Z", rng.choice([0, number(rng, 0, 2)])))


def pauli_strings(rng: Generator) -> Model:
    n, terms = int(rng.integers(6, 10)), []
    for i, j in graph(rng, n, n):
        sites = dict.fromkeys([i, j, int(rng.integers(n))][: rng.integers(2, 4)])
        terms.append((number(rng, -1, 1), " ".join(f"{rng.choice([*'XYZ'])}{k}" for k in sites)))
    return Model(n, terms=terms)


KINDS = (
    *(frustrated_ladder, diamond_chain, disconnected, j1j2_ring, heisenberg_graph),
    *(symmetric_cluster, xxz_in_a_field, classical, quantum_glass, ising_ring),
    *(chiral_ring, kitaev_ladder, stabilisers, xyz_chain, pauli_strings),
)


def model_of(seed: int) -> Model:
    model = KINDS[seed % len(KINDS)](np.random.default_rng(seed))
    if model.edges and not model.terms and not model.sector:  # Each multiplet counts once.
        model.sector = {"total_sz": model.n % 2 / 2}
    model.levels += seed // len(KINDS) % 4 == 0
    return model


def matrix_of(model: Model) -> sparse.csr_array:
    """A Pauli string takes each basis state to one other, with a phase."""
    index, matrix = np.arange(2**model.n), sparse.csr_array((2**model.n, 2**model.n))
    bonds = [term for i, j, c in model.edges for term in exchange([(i, j)], c, c, c)]
    for coefficient, string in model.terms + bonds:
        rows, values = index, np.full(len(index), complex(coefficient))
        for word in string.split():
            bit = 1 << (model.n - 1 - int(word[1:]))
            values *= np.where(rows & bit, *PHASES[word[0]])
            rows = rows if word[0] == "Z" else rows ^ bit
        matrix += sparse.csr_array((values, (rows, index)), matrix.shape)
    return matrix


def exact_levels(model: Model, sector: dict[str, Any]) -> np.ndarray:
    """Return the sector's lowest levels. A penalty above the whole spectrum lifts the others."""
    n, index, matrix = model.n, np.arange(2**model.n), matrix_of(model)
    images = []  # g x for each x, and the eigenvalue in psi(g x) = eigenvalue psi(x)
    if "momentum" in sector:
        shifted = (index << 1 | index >> (n - 1)) % 2**n
        images.append((shifted, np.exp(2j * np.pi * sector["momentum"] / n)))
    if "spin_flip" in sector:
        images.append((index[::-1], 1 if sector["spin_flip"] == "even" else -1))
    for image, value in images:
        misfit = sparse.eye_array(2**n, format="csr")[image] - value * sparse.eye_array(2**n)
        matrix += n**2 * abs(matrix).sum(axis=1).max() * misfit.conj().T @ misfit
    if "total_sz" in sector:
        inside = index[np.bitwise_count(index) == n / 2 - sector["total_sz"]]
        matrix = matrix[inside][:, inside]
    parts = connected_components(abs(matrix) > 1e-12)[1]
    is_alone = np.bincount(parts)[parts] == 1
    levels = [matrix.diagonal()[is_alone].real]
    for part in np.unique(parts[~is_alone]):
        block = matrix[parts == part][:, parts == part].toarray()
        levels.append(np.linalg.eigvalsh(np.real_if_close(block)))
    return np.sort(np.concatenate(levels))[: model.levels]


def found_levels(command: str, model: Model, folder: Path, *more: str) -> list[dict[str, Any]]:
    """Run a command as a user would, and return its rows. One that fails has none."""
    lattice = {"boundary": "periodic"} if model.is_ring else {"geometry": "graph"}
    hamiltonian = {
        "lattice": {"shape": model.n} | lattice,
        "kind": "j1j2" if model.edges else "pauli",
        "edges": [[i, j, float(c)] for i, j, c in model.edges] or None,
        "terms": [f"{c} {string}" for c, string in model.terms] or None,
        "first_site": 0,
    }
    words = [command, "--config", "conf/auto.yaml", f"--trainer.default_root_dir={folder}"]
    words += [f"--model.hamiltonian={json.dumps(hamiltonian)}", "--wandb.mode=disabled", *more]
    if command == "spectrum":
        words += [f"--spectrum={json.dumps({'levels': model.levels, 'sectors': [model.sector]})}"]
    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()) as log,
    ):
        status = cli.main(words)
    if status > 128:  # A signal is meant for this script, and is no fault of the model.
        raise SystemExit(status)
    if status:
        print(log.getvalue())
        return []
    if command == "spectrum":
        return list(csv.DictReader((folder / "spectrum.csv").read_text("utf-8").splitlines()))
    return [json.loads((folder / "result.json").read_text("utf-8"))]


def judged(seed: int, seconds: int) -> dict[str, Any]:
    """Return the verdicts on one model, with this budget for each level."""
    model, began = model_of(seed), time.process_time()
    record: dict[str, Any] = {"seed": seed, "kind": KINDS[seed % len(KINDS)].__name__}
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict(os.environ, ANTN_CACHE_DIR=folder),
        mock.patch.object(exact, "MAX_STATES", 0),
    ):
        for command, sector, count in (("fit", {}, 1), ("spectrum", model.sector, model.levels)):
            more = f"--budget={count * seconds}s", f"--seed_everything={seed}"
            rows = found_levels(command, model, Path(folder, command), *more)
            energies, errors = ([float(row[k]) for row in rows] for k in ("energy", "energy_error"))
            expected = exact_levels(model, sector)[:count]
            room = 3 * np.array(errors) + TOLERANCE * abs(expected[0])
            record[command] = {
                "is_right": len(rows) == count and bool((abs(energies - expected) <= room).all()),
                "warns": len(rows) < count or any(row["warnings"] for row in rows),
                "energies": energies,
                "exact": expected.tolist(),
                "warnings": [row["warnings"] for row in rows],
            }
    return record | {"cpu_seconds": time.process_time() - began}


def print_table(records: list[dict[str, Any]]) -> None:
    kinds = defaultdict(list)
    for record in records:
        kinds[record["kind"].replace("_", " ")].append(record)
    verdicts = {
        "right": (True, False),
        "right, warned": (True, True),
        "wrong, warned": (False, True),
        "wrong": (False, False),
    }
    print(f"| Kind | Models | `fit`: {' / '.join(verdicts)} | `spectrum` |\n" + "| --- " * 4 + "|")
    for kind, own in (kinds | {"all": records}).items():
        seen = ([(r[c]["is_right"], r[c]["warns"]) for r in own] for c in ("fit", "spectrum"))
        counts = (" / ".join(str(s.count(v)) for v in verdicts.values()) for s in seen)
        print(f"| {kind} | {len(own)} | {' | '.join(counts)} |")
    print(f"{np.mean([record['cpu_seconds'] for record in records]):.1f} s of CPU for each model")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--models", type=int, default=300)
    parser.add_argument("--seconds", type=int, default=60, help="the budget of each level")
    parser.add_argument("--output", type=Path, default=Path("random_models.jsonl"))
    args = parser.parse_args()
    lines = args.output.read_text().splitlines() if args.output.exists() else []
    records = {record["seed"]: record for record in map(json.loads, lines)}
    seeds = range(args.first, args.first + args.models)
    for seed in (seed for seed in seeds if seed not in records):
        records[seed] = judged(seed, args.seconds)
        with args.output.open("a") as file:
            print(json.dumps(records[seed]), file=file)
        gc.collect()
        gc.freeze()  # Later collections then skip the objects of PyTorch and Lightning.
    print_table([records[seed] for seed in seeds])


if __name__ == "__main__":
    main()
