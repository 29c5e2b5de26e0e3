"""Time and memory from a large file of edges or terms to the first line of a run."""

import argparse
import itertools
import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

from antn_lightning import Hamiltonian, Lattice
from antn_lightning.physics.description import describe

SITES = 2000
# The setting, and the form of a row and of the whole text.
FORMATS = {
    "Our terms": ("terms", "{w} X{i} X{j}\n", "{}"),
    "OpenFermion": ("terms", "({w}+0j) [X{i} X{j}] +\n", "{}0 []"),
    "Qiskit's sparse list": ("terms", "('XX', [{i}, {j}], ({w}+0j)), ", "[{}]"),
    "CSV edges, three terms each": ("edges", "{i},{j},{w}\n", "i,j,weight\n{}"),
}


def measure(key: str, path: str) -> str:
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    began = time.process_time()
    model = Hamiltonian(Lattice(SITES), "pauli" if key == "terms" else "j1j2", **{key: path})
    read = time.process_time() - began
    describe(model)
    added = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return f"{read:.1f} + {time.process_time() - began - read:.1f} s, {added / 2**20:.2f} GB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--terms", type=int, nargs="+", default=[10**5, 10**6])
    sizes = parser.parse_args().terms
    context = multiprocessing.get_context("forkserver")  # a fresh process for each peak
    with tempfile.TemporaryDirectory() as folder, context.Pool(1, maxtasksperchild=1) as pool:
        for name, (key, row, whole) in FORMATS.items():
            cells, path = [], Path(folder, "model.txt")
            for size in sizes:
                pairs = itertools.combinations(range(SITES), 2)
                chosen = itertools.islice(pairs, size // 3 if key == "edges" else size)
                rows = (row.format(i=i, j=j, w=1 / (i + j)) for i, j in chosen)
                path.write_text(whole.format("".join(rows)))
                cells.append(pool.apply(measure, (key, str(path))))
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
