"""A model's edges and terms together: how many sites they have, and where they count from."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from antn_lightning.errors import InputError
from antn_lightning.formats.edges import checked_edges, listed_edges, read_edges
from antn_lightning.formats.terms import Terms, read_terms
from antn_lightning.formats.text import MAX_MODEL_BYTES, read_text
from antn_lightning.limits import MAX_SITES

_SITE = re.compile("[0-9]++(?!_)")  # In T4_0, the site is 0.


class ModelInput(NamedTuple):
    """Sites count from 0 here. `first_site` is where they did in the input."""

    n_sites: int
    first_site: int
    edges: list[list[float]] | None
    terms: Terms


def read_model(
    edges: str | Iterable[Any] | None,
    terms: str | Iterable[Any] | None,
    n_sites: int | None,
    label_order: str | None = None,
    edge_columns: Sequence[str] | None = None,
    first_site: int | None = None,
) -> ModelInput:
    """Read edges and terms, each a path or a list. Without n_sites, they give the number."""
    source, unit = (edges, "line") if isinstance(edges, str) else ("edges", "row")
    if isinstance(edges, str):
        listed = read_edges(edges, n_sites, edge_columns)
    else:
        listed = listed_edges(() if edges is None else edges)
    if isinstance(terms, str):
        read = read_terms(read_text(terms, MAX_MODEL_BYTES), terms, label_order)
    else:
        read = read_terms("\n".join(map(str, () if terms is None else terms)), "terms", label_order)
    of_edges = {site for _, values in listed for site in values[:2]}
    of_terms = {int(k[:10]) for k in {k for _, string in read.terms for k in _SITE.findall(string)}}
    if first_site is None:
        first_site = _first_site(of_edges, of_terms, read, n_sites)
    if first_site:
        _count_from_zero(read)
    if n_sites is None:
        n_sites = _size(of_edges, of_terms, first_site, read, source)
    if read.n_qubits not in (None, n_sites):
        raise InputError(
            f"the labels of {read.source} have {read.n_qubits} letters, and there are {n_sites} "
            "sites. Change lattice.shape, or set it to auto."
        )
    if isinstance(terms, str):
        _refuse_a_count(read, n_sites)
    rows = None if edges is None else checked_edges(listed, n_sites, first_site, source, unit)
    return ModelInput(n_sites, first_site, rows, read)


def _first_site(of_edges: set[float], of_terms: set[int], read: Terms, n_sites: int | None) -> int:
    """Sites count from 1 if edges alone name them all, from 1 on. Else they count from 0."""
    from_one = bool(of_edges) and of_edges == set(range(1, (n_sites or len(of_edges)) + 1))
    if from_one and not of_terms and read.n_qubits is None:
        return 1
    is_open = n_sites is None or from_one
    if is_open and (sites := of_edges | of_terms) and 0 not in sites and not read.from_zero:
        raise InputError(
            "no edge or term has a site 0. Set first_site = 1 if they count from 1, or 0 if site 0 "
            "is free."
        )
    return 0


def _count_from_zero(read: Terms) -> None:
    if read.n_qubits is not None:
        raise InputError("first_site = 1 does not apply to labels such as XIZ. Set it to null.")

    def lowered(site: re.Match[str]) -> str:
        if not int(site[0][:10]):
            raise InputError(f"{read.place(k)}: there is a site 0, but first_site = 1. Remove it.")
        return str(int(site[0][:10]) - 1)

    read.own_lines = None
    for k, (coefficient, string) in enumerate(read.terms):
        read.terms[k] = coefficient, _SITE.sub(lowered, string)


def _size(of_edges: set[float], of_terms: set[int], first: int, read: Terms, source: str) -> int:
    sites = {site - first for site in of_edges | of_terms}
    last = max([*sites, (read.n_qubits or 0) - 1])
    if not 0 <= last < MAX_SITES:
        raise InputError(
            f"shape = auto needs edges or terms on 1 to {MAX_SITES:,} sites, numbered without "
            "gaps. Give them, or a shape."
        )
    if not read.terms and (gaps := [site for site in range(int(last)) if site not in sites]):
        raise InputError(
            f"{source} has no edge on site {gaps[0] + first}. Number the sites without gaps, or if "
            f"it is a free spin, set lattice.shape = {int(last) + 1}."
        )
    return int(last) + 1


def _refuse_a_count(read: Terms, n_sites: int) -> None:
    first = read.own_lines[0].lstrip("0") if read.own_lines else ""
    if first in (str(len(read.terms) - 1), str(n_sites)):
        raise InputError(
            f"{read.source}, line {read.lines[0]}: {first} may be a constant, or count the terms "
            f"or sites. Delete a count, or write a constant as {first}.0."
        )
