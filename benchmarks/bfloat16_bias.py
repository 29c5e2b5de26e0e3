"""What optimizer.bfloat16 does to the local energies of a saved PixelCNN state."""

import argparse

from antn_lightning.amplitudes.base import SMALL_SITES
from antn_lightning.ansatz.pixelcnn import PixelCNN
from antn_lightning.checkpoint import find_checkpoint
from antn_lightning.estimators.local_values import local_values
from antn_lightning.progress import shown
from antn_lightning.samplers.streams import Stream, draw
from antn_lightning.state import rebuild, saved_hamiltonian


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", help="a run folder or a checkpoint")
    parser.add_argument("--samples", type=int, default=2000)
    args = parser.parse_args()

    _, checkpoint = find_checkpoint(args.run)
    psi, hamiltonian = rebuild(checkpoint), saved_hamiltonian(checkpoint["antn"])
    is_pixelcnn = any(isinstance(module, PixelCNN) for module in psi.modules())
    if hamiltonian is None or not is_pixelcnn or psi.n_sites <= SMALL_SITES:
        raise SystemExit(f"give a ground-state run of a PixelCNN on over {SMALL_SITES} sites.")
    with shown("local energies"):
        x = draw(psi, (Stream.USER,), range(args.samples))
        fine = local_values(psi, hamiltonian.operator, x) / psi.n_sites
        change = local_values(psi.in_bfloat16(), hamiltonian.operator, x) / psi.n_sites - fine
    error = change.real.std() / args.samples**0.5
    print(f"energy per site {fine.real.mean():.4f}, bias {change.real.mean():.1e} +- {error:.1e}")
    print(f"the added noise is {change.std() / fine.std():.1%} of the local energies' own spread")


if __name__ == "__main__":
    main()
