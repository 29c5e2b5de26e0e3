"""The plan of a budget for the lowest state that is orthogonal to saved ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from antn_lightning.ansatz.wavefunction import Wavefunction
from antn_lightning.mps.charged.mps import ChargedMPS
from antn_lightning.mps.dmrg import DMRGResult
from antn_lightning.training.auto import symmetry
from antn_lightning.training.auto.plan import Planner
from antn_lightning.training.starts import levels

# Of DMRG's time: for all the levels on the way, and for each.
_SEARCH_SHARE, _LEVEL_SHARE = 0.7, 0.1
_SMALL_OVERLAP = 0.01


@dataclass(frozen=True)
class LevelPlanner(Planner):
    lower: Sequence[Wavefunction] = ()

    def dmrg(self, order: Sequence[int], save_to: Path) -> DMRGResult:
        seconds, spent = self.budget.dmrg_seconds, 0.0

        def probe(lower: list[ChargedMPS]) -> DMRGResult | None:
            nonlocal spent
            if spent > _SEARCH_SHARE * seconds:
                return None
            bond = min(levels.PROBE_BOND, self.ansatz.bond_dim)
            found = self.sweep(order, bond, seconds=_LEVEL_SHARE * seconds, lower=lower)
            spent += min(found.seconds, _LEVEL_SHARE * seconds)
            return found

        search = levels.LevelSearch(self.hamiltonian, self.ansatz, order, self.lower)
        avoided, others = search.known
        if others or not self.ansatz.symmetry.set_by_hand().is_trivial:
            if (level := search.climb(probe)) is None:
                raise levels.no_level()
            avoided = level.avoided
        bond, left = self.ansatz.bond_dim, seconds - spent
        found = self.sweep(order, bond, seconds=left, lower=avoided, save_to=save_to)
        return replace(found, seconds=found.seconds + spent)

    def allowed(
        self,
        mps: ChargedMPS,
        images: symmetry.Images,
        chosen: symmetry.Projection,
        by_hand: symmetry.Projection,
    ) -> symmetry.Projection:
        """A projection gains most where it leads back to a lower state, so check it for that."""
        wanted = self.ansatz.symmetry.set_by_hand().wanted(self.hamiltonian.lattice)
        options = [chosen]
        for group in (chosen, by_hand):
            padded = [*wanted, *[None] * (len(group.generators) - len(wanted))]
            options += symmetry.ranked(images, group.generators, padded)
        overlaps = []
        for option in options:
            psi = levels.projected(mps, option.generators, option.eigenvalues)
            overlaps.append(levels.overlap(psi, self.lower))
            if overlaps[-1] < _SMALL_OVERLAP:
                return option
        return options[overlaps.index(min(overlaps))]
