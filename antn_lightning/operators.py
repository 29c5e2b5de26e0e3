"""Spin operators that add, multiply and scale, for Hamiltonians and observables alike.

    h = sum(Sz(i) * Sz(i + 1) + 0.3 * Sz(i) ** 2 for i in range(9))

They are the spin's own, such as sigma / 2, whatever its size and the model's units.
"""

from collections.abc import Iterable
from numbers import Number
from typing import Any

from antn_lightning.formats.matrices import times
from antn_lightning.formats.sums import Term
from antn_lightning.formats.terms import term_text
from antn_lightning.limits import MAX_SITES, require_count

__all__ = ["SpinSum", "Sm", "Sp", "Sx", "Sy", "Sz", "n"]


class SpinSum:
    """A sum of products of spin operators. `str` gives its terms, one on each line."""

    __array_ufunc__ = None  # A NumPy scalar then leaves the arithmetic to this class.

    def __init__(self, terms: Iterable[Term] = (), parts: tuple["SpinSum", ...] = ()) -> None:
        # A sum keeps its parts and copies nothing, so a long one is quick.
        self._terms, self._parts = list(terms), parts

    @property
    def terms(self) -> list[Term]:
        found, waiting = list[Term](), [self]
        while waiting:
            found += (part := waiting.pop())._terms
            waiting += reversed(part._parts)
        return found

    def lines(self) -> list[str]:
        return [term_text(c, string) for c, string in self.terms if c]

    def dagger(self) -> "SpinSum":
        """Return the Hermitian conjugate."""
        swap = str.maketrans("+-", "-+")
        words = ((c, reversed(string.translate(swap).split())) for c, string in self.terms)
        return SpinSum((c.conjugate(), " ".join(factors)) for c, factors in words)

    def __add__(self, other: Any) -> "SpinSum":
        return NotImplemented if (sum_ := _as_sum(other)) is None else SpinSum((), (self, sum_))

    __radd__ = __add__

    def __neg__(self) -> "SpinSum":
        return self * -1

    def __sub__(self, other: Any) -> "SpinSum":
        return self + -other

    def __rsub__(self, other: Any) -> "SpinSum":
        return -self + other

    def __mul__(self, other: Any) -> "SpinSum":
        if (factor := _as_sum(other)) is None:
            return NotImplemented
        return SpinSum(times(self.terms, factor.terms))

    __rmul__ = __matmul__ = __mul__  # Only a number comes from the left.

    def __truediv__(self, number: complex) -> "SpinSum":
        return self * (1 / number)

    def __pow__(self, power: int) -> "SpinSum":
        require_count("the power of an operator", power, 0, 64)
        return self * self ** (power - 1) if power else SpinSum([(1, "")])

    def __reduce__(self) -> tuple[type, tuple[list[Term]]]:
        return SpinSum, (self.terms,)

    def __str__(self) -> str:
        return "\n".join(self.lines())

    def __repr__(self) -> str:
        lines = self.lines()
        return f"SpinSum({' + '.join(lines[:6] + ['...'] * (len(lines) > 6)) or 0})"


def Sx(site: int) -> SpinSum:
    """Return the x component of a site's spin."""
    return _on(site, "Sx")


def Sy(site: int) -> SpinSum:
    """Return the y component of a site's spin."""
    return _on(site, "Sy")


def Sz(site: int) -> SpinSum:
    """Return the z component of a site's spin."""
    return _on(site, "Sz")


def Sp(site: int) -> SpinSum:
    """Return the raising operator Sx + i Sy."""
    return _on(site, "S+")


def Sm(site: int) -> SpinSum:
    """Return the lowering operator Sx - i Sy."""
    return _on(site, "S-")


def n(site: int) -> SpinSum:
    """Return S - Sz, the site's value in a configuration: for a spin 1/2, 0 if up and 1 if down."""
    return _on(site, "n")


def _on(site: int, name: str) -> SpinSum:
    require_count("a site", site, 0, MAX_SITES - 1)
    return SpinSum([(1, f"{name}{site}")])


def _as_sum(thing: Any) -> SpinSum | None:
    if isinstance(thing, Number):
        return SpinSum([(complex(thing), "")])  # type: ignore[call-overload]
    return thing if isinstance(thing, SpinSum) else None
