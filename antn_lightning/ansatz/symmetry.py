"""The settings of the function symmetries, and the group and sector that they name."""

from dataclasses import dataclass, replace
from typing import Literal, get_args

from antn_lightning.errors import InputError
from antn_lightning.limits import require_choice
from antn_lightning.physics.groups import Group
from antn_lightning.physics.lattice import GroupName, Lattice

# The eigenvalues under the rotation by 90 degrees and the left-right mirror.
SQUARE_CHARACTERS = {"A1": [1, 1], "A2": [1, -1], "B1": [-1, 1], "B2": [-1, -1]}


@dataclass(frozen=True)
class Symmetry:
    """Symmetries that the state obeys by construction.

    Args:
        group: The lattice's rotation, point, translation or space group, or a list of site
            permutations that generate one. A step costs as many times more as it has elements.
            With a budget, auto takes the symmetries whose projection is measured to gain.
        character: auto for the ground state's. Or the eigenvalue of each generator, such as
            [1, -1] or ["1j"], or A1, A2, B1 or B2 for the square's point group.
        spin_flip: The sector under flipping all spins. auto takes the ground state's.
        average_flip: Average over the spin flip like the rest of the group, at twice the cost.
            Otherwise the flip is free: the network sees only configurations that start up.
        project: Average amplitudes over the group instead of probabilities, for a lower energy.
            Samples stay exact, by rejection, but log_psi is no longer normalised.
    """

    group: (
        Literal["none", "rotation", "point", "translation", "space", "auto"] | list[list[int]]
    ) = "none"
    character: Literal["auto", "A1", "A2", "B1", "B2"] | list[float | str] = "auto"
    spin_flip: Literal["none", "auto", "even", "odd"] = "none"
    average_flip: bool = False
    project: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.group, str):
            require_choice("symmetry.group", self.group, ("none", *get_args(GroupName), "auto"))
        if isinstance(self.character, str):
            require_choice("symmetry.character", self.character, ("auto", *SQUARE_CHARACTERS))
        require_choice("symmetry.spin_flip", self.spin_flip, ("none", "auto", "even", "odd"))
        if self.group in ("none", "auto") and self.character != "auto":
            raise InputError("symmetry.character needs a group. Set symmetry.group, say to point.")

    @property
    def has_flip(self) -> bool:
        return self.spin_flip != "none"

    @property
    def is_trivial(self) -> bool:
        return self.group == "none" and not self.has_flip

    def set_by_hand(self) -> "Symmetry":
        """Return the part that is not left to a budget's choice."""
        return replace(self, group="none") if self.group == "auto" else self

    def permutations(self, lattice: Lattice) -> list[list[int]]:
        """Return the site permutations that generate the group."""
        if not isinstance(self.group, str):
            return [list(permutation) for permutation in self.group]
        if self.group == "none" or self.group == "auto":
            return []
        if lattice.geometry == "graph":
            raise InputError(
                f"symmetry.group = {self.group} needs a lattice, and this model has only a graph. "
                "Give its lattice, or list site permutations."
            )
        return lattice.symmetries(self.group)

    def generators(self, lattice: Lattice, with_flip: bool = True) -> list[tuple[list[int], bool]]:
        """Return each permutation, and whether it flips. The spin flip, if any, comes last."""
        generators = [(permutation, False) for permutation in self.permutations(lattice)]
        if with_flip and self.has_flip:
            generators.append((list(range(lattice.n_sites)), True))
        return generators

    def build_group(self, lattice: Lattice, with_flip: bool) -> Group:
        """Return the group of `generators`."""
        return Group(lattice.n_sites, self.generators(lattice, with_flip))

    def wanted(self, lattice: Lattice) -> list[complex | None]:
        """Return the eigenvalue asked of each generator and then of the flip; None is auto."""
        count = len(self.permutations(lattice))
        values: list[complex | None] = [None] * count
        if not isinstance(self.character, str):
            try:
                given = [complex(str(value).replace(" ", "")) for value in self.character]
            except ValueError:
                raise InputError(
                    f"symmetry.character = {self.character} must list numbers, such as -1 or 1j."
                ) from None
            self.build_group(lattice, with_flip=False).character(given)
            values = list(given)
        elif self.character != "auto":
            square = lattice.geometry == "square" and len(set(lattice.closed)) == 1
            turn = Group(lattice.n_sites, [(p, False) for p in lattice.symmetries("rotation")])
            if not square or self.group != "point" or (len(turn), count) != (4, 2):
                raise InputError(
                    f"symmetry.character = {self.character} belongs to the point group of a "
                    f"square. Use auto, or list the eigenvalues of the {count} generators."
                )
            values = [complex(value) for value in SQUARE_CHARACTERS[self.character]]
        if self.has_flip:
            values.append({"auto": None, "even": 1, "odd": -1}[self.spin_flip])
        return values
