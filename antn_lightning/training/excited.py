"""Excited states: the energy plus a penalty on the overlap with each saved state."""

from functools import partial

from antn_lightning.ansatz.settings import Ansatz
from antn_lightning.estimators.observables import Observables
from antn_lightning.physics.hamiltonian import Hamiltonian
from antn_lightning.physics.space import Mask
from antn_lightning.training.lower_states import open_lower_states, with_penalty
from antn_lightning.training.objective import Scheduler
from antn_lightning.training.optimizers.settings import Optimizer
from antn_lightning.training.vmc import VMC


class ExcitedVMC(VMC):
    """Find the lowest state that is orthogonal to saved ones.

    Args:
        orthogonal_to: Run folders or checkpoints, of the same Hamiltonian.
        hamiltonian: The model, or anything that `as_hamiltonian` takes.
        ansatz: The wavefunction.
        optimizer: How the weights move.
        observables: What the final measurement adds to the energy.
        mask: A constraint of your own, in place of total_sz and the parity checks.
        seed: Fixes the weights and all samples. By default that of seed_everything.
        lr_scheduler: Makes a torch scheduler from the optimiser. It is stepped after each step.
    """

    name, selected_by, columns = "excited", "orthogonal_to", (*VMC.columns, "overlap")

    def __init__(
        self,
        orthogonal_to: list[str] | str,
        hamiltonian: Hamiltonian = Hamiltonian(),
        ansatz: Ansatz = Ansatz(),
        optimizer: Optimizer = Optimizer(),
        observables: Observables = Observables(),
        mask: Mask | None = None,
        seed: int | None = None,
        lr_scheduler: Scheduler | None = None,
    ) -> None:
        super().__init__(hamiltonian, ansatz, optimizer, observables, mask, seed, lr_scheduler)
        self.lower = open_lower_states(orthogonal_to, self.hamiltonian, mask)
        self.terms.append(partial(with_penalty, self))
