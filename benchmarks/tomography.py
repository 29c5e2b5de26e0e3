"""Fidelity against the number of shots: conf/tomography.yaml, beside the plain MPS of the same run.

circuit is 10 qubits after 4 layers of complex Haar gates, odd then even. ising is the open chain of
40 sites at its critical field, by DMRG at bond 32. Further options go to `fit`.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.stats import unitary_group

import antn_lightning as antn
from antn_lightning.ansatz.settings import mps_wavefunction
from antn_lightning.mps import dense as mps
from antn_lightning.mps.dmrg import dmrg
from antn_lightning.physics.space import Space


def source(name: str, seed: int) -> mps.MPS:
    if name == "ising":
        operator = antn.TransverseIsing(antn.Lattice(40), hx=1).operator
        return dmrg(operator, Space(40), 32).mps.to_dense_tensors()
    rng, vector = np.random.default_rng(seed), np.eye(1, 2**10)
    for site in 4 * [*range(0, 9, 2), *range(1, 9, 2)]:
        vector = unitary_group.rvs(4, random_state=rng) @ vector.reshape(2**site, 4, -1)
    return mps.from_dense(vector.ravel())


def command(*words: object) -> None:
    arguments = [sys.executable, "-m", "antn_lightning", *map(str, words)]
    subprocess.run(arguments, check=True, stdout=sys.stderr)


def fidelity(run: Path, truth: mps.MPS) -> str:
    state = antn.load(run)
    if state.n_sites <= 16:
        return f"{abs(np.vdot(state.to_numpy(), mps.to_dense(truth))) ** 2:.4f}"
    other = antn.State(mps_wavefunction(truth, np.arange(len(truth))), state.lattice, None)
    return str(state.fidelity(other, 100_000, seed=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("state", choices=["circuit", "ising"])
    parser.add_argument("--n_shots", nargs="+", default=["1e4", "1e5"])
    parser.add_argument("--bases", default="random")
    parser.add_argument("--seed", type=int, default=0)
    args, more = parser.parse_known_args()

    truth = source(args.state, args.seed)
    for n_shots in args.n_shots:
        with tempfile.TemporaryDirectory() as folder:
            state, shots, run = (Path(folder, name) for name in ("state.npz", "shots.csv", "run"))
            mps.save_mps(state, truth)
            options = "--n_shots", n_shots, "--bases", args.bases, "--seed", args.seed
            command("shots", state, *options, "--output", shots)
            began = time.monotonic()
            places = f"--model.target.path={shots}", f"--trainer.default_root_dir={run}"
            command("fit", "--config", "conf/tomography.yaml", *places, *more)
            seconds, result = (
                time.monotonic() - began,
                json.loads((run / "result.json").read_text()),
            )
            plain = abs(mps.overlap(mps.load_mps(run / "mps.npz")[0], truth)) ** 2
            final = fidelity(run, truth) if result["best_step"] else "the same"
            print(
                f"{args.state}, {n_shots} shots in {args.bases} bases, {seconds:.0f} s: MPS of "
                f"bond {result['start_bond_dim']} {plain:.4f}; with backbone "
                f"{result['ansatz']['backbone']} {final}; agreement {result['agreement']:.3f}; "
                f"{len(result['warnings'])} warnings",
                flush=True,
            )


if __name__ == "__main__":
    main()
