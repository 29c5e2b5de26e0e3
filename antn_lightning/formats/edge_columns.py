"""What each column of an edge list means: from its heading, or else from its numbers.

A column has a role: a site, a coupling, or skip. Where two readings give a model, none is taken.
"""

import re
from collections import Counter
from collections.abc import Sequence

from antn_lightning.errors import InputError
from antn_lightning.formats.tables import NOTE, NUMBER, Row, column_name, counts_rows, number

COUPLINGS = {"weight": "xyz", "Jx": "x", "Jy": "y", "Jz": "z", "Jxy": "xy"}  # and their axes
SETTLE = "Say what each column is with edge_columns, such as [i, j, weight] or [skip, i, j]."

_SITE = re.compile(
    r"(site|node|spin|qubit|vertex|atom|index)_?[012ijab]|[ijabuv]|[insq][012]|source|target|src|"
    r"dst|dest|tgt|from|to|start|end|first|second|left|right|head|tail|row|col"
)
_NAMES = {
    "weight": r"w|wij|weights?|couplings?|strength|exchange|jij|j1|value|val|coeff(icient)?",
    "Jx": "jxx?",
    "Jy": "jyy?",
    "Jz": "jzz?|jpar(allel)?",
    "Jxy": "jxy|jperp",
    "index": r"(bond|edge)?(index|idx|id|no|nr|num|number)?|unnamed[0-9]*|n|k|b|key",
    "note": NOTE.pattern,
    "type": r"(bond|edge)?(type|kind|class|colou?r|label|name)|shell|distance|dist|length|r",
}
_AXES = re.compile(r"(j?[xyz]{1,2})?", re.IGNORECASE)


def checked_roles(roles: Sequence[str]) -> list[str]:
    """Refuse an edge_columns that does not give two sites and each coupling at most once."""
    known = {name.lower(): name for name in ("i", "j", "skip", *COUPLINGS)}
    found = [known.get(str(role).lower(), "") for role in roles]
    axes = "".join(COUPLINGS.get(role, "") for role in found)
    if "" in found or not found.count("i") == found.count("j") == 1 or len(set(axes)) < len(axes):
        raise InputError(
            f"edge_columns = {str(roles)[:80]} is not allowed. List i and j once, then weight or "
            "some of Jx, Jy, Jxy and Jz, and skip for any other column."
        )
    return found


def headings(cells: list[str]) -> list[str] | None:
    """Return what each cell names, "" if unknown, provided that two of them name sites."""
    names = [column_name(cell) for cell in cells]
    kinds = [next((k for k, form in _NAMES.items() if re.fullmatch(form, n)), "") for n in names]
    sites = [k for k, name in enumerate(names) if _SITE.fullmatch(name)]
    if len(sites) > 2:  # In "i, j, J" the capital is the coupling, and in "b, i, j" b the bond.
        capitals = [k for k in sites if re.match(r"J\b", cells[k])]
        for k in (capitals or [k for k in sites[2:] if names[k] == "j"])[-1:]:
            kinds[k] = "weight"
        sites = [k for k in sites if not kinds[k]]
    if len(sites) != 2:
        return None
    kinds[sites[0]], kinds[sites[1]] = "i", "j"
    return kinds


def named_roles(header: list[str], data: list[Row]) -> list[str]:
    """Return the roles under a header. A column is skipped only if it cannot change the model."""
    kinds = headings(header) or []
    axes = "".join(COUPLINGS.get(kind, "") for kind in kinds)
    if axes and sorted(axes) != ["x", "y", "z"]:
        given = [cell for cell, kind in zip(header, kinds, strict=True) if kind in COUPLINGS]
        raise InputError(
            f"the couplings {given} are neither one weight nor all of Jx, Jy and Jz. {SETTLE}"
        )
    for k, kind in enumerate(kinds):
        cells = column(data, k)
        if kind in ("i", "j", "note", *COUPLINGS) or not any(cells):
            continue
        is_numeric = any(map(NUMBER.fullmatch, cells))
        if kind == "index" and header[k] not in ("K", "B"):  # which are couplings
            is_idle = counts_rows(cells) or (k == 0 and _are_ids(cells)) or header[k] == "key"
            is_idle |= bool(axes) and len(header[k]) > 1 and _are_ids(cells)
        elif axes:
            is_idle = kind == "type" or not is_numeric or header[k] in ("dx", "dy", "dz")
            is_idle &= not all(map(_AXES.fullmatch, cells))
        else:
            is_idle = len(set(cells)) == 1 and (kind == "type" or not is_numeric)
        if not is_idle:
            raise InputError(
                f"column {k + 1} ({header[k][:40]!r}) may change the model, but is not named as a "
                f"coupling. Put each bond's coupling in a column named weight. {SETTLE}"
            )
    return [kind if kind in ("i", "j", *COUPLINGS) else "skip" for kind in kinds]


def unnamed_roles(data: list[Row], n_sites: int | None, has_index: bool) -> list[str]:
    """Return the roles without a header: i, j and perhaps a weight, after an index if any.

    `has_index` says that a row above left the first column without a heading, as R and pandas do.
    """
    used = [k for k in range(max(len(cells) for _, cells in data)) if any(column(data, k))]
    may_count = len(used) > 2 and counts_rows(column(data, used[0]))
    if has_index and len(used) > 2:
        del used[0]
    elif may_count and _are_edges(data, used[1:3], n_sites, without_gaps=True):
        if _are_edges(data, used[:2], n_sites):
            raise InputError(f"column {used[0] + 1} may be a site, or count the rows. {SETTLE}")
        del used[0]
    if len(used) > 3:
        raise InputError(
            f"there are more than 3 columns and no header, which decimal commas can also cause. "
            f"{SETTLE}"
        )
    if len(used) == 3 and _may_be_types(column(data, used[2]), column(data, used[1])):
        raise InputError(f"column {used[2] + 1} may hold weights, or types from 0. {SETTLE}")
    roles = dict(zip(used, ("i", "j", "weight"), strict=False))
    return [roles.get(k, "skip") for k in range(used[-1] + 1)]


def is_numbered_header(data: list[Row], separator: str) -> bool:
    """Tell whether the first row is the 0,1,2 that pandas writes over unnamed columns."""
    first, rest = data[0].cells, data[1:]
    count = sum(map(bool, first))
    if not rest or count < 2 or first[-count:] != [str(k) for k in range(count)]:
        return False
    if not first[0]:
        if any(column(rest, 0)):  # the index, which has no heading
            return True
        return is_numbered_header([Row(line, cells[1:]) for line, cells in data], separator)
    pairs = [cells[:2] for _, cells in rest]
    if ["0", "1"] in pairs or ["1", "0"] in pairs or not any(a.isdigit() for a, *_ in pairs):
        return True
    weights = set(column(rest, 2))
    degrees = Counter(site for pair in [first[:2], *pairs] for site in pair)
    zero, one, others = degrees.pop("0"), degrees.pop("1"), degrees.values() or [len(data)]
    stands_out = one > max(others) and (zero > max(others) or zero == 1 < min(others))
    is_odd_weight = any(first[2:]) and (
        weights != {"2"} if separator == "," else "2" not in weights
    )
    if stands_out or is_odd_weight:
        raise InputError(
            f"{first} may be an edge, or the header that pandas writes. Delete a header. If it is "
            f"an edge, set edge_columns = [i, j{', weight' * any(first[2:])}]."
        )
    return False


def column(data: list[Row], k: int) -> list[str]:
    return [cells[k] if k < len(cells) else "" for _, cells in data]


def site_pairs(data: list[Row], columns: Sequence[int]) -> list[tuple[float, ...]]:
    """Return the sorted numbers in two columns, or nothing if a cell holds none."""
    try:
        values = [[number(cell, "site") for cell in column(data, k)] for k in columns]
    except InputError:
        return []
    return [(min(pair), max(pair)) for pair in zip(*values, strict=True)]


def _are_ids(cells: list[str]) -> bool:
    is_name = (c.isdigit() or not (NUMBER.fullmatch(c) or _AXES.fullmatch(c)) for c in cells)
    return len(set(cells)) == len(cells) and all(is_name)


def _are_edges(
    data: list[Row], columns: list[int], n_sites: int | None, without_gaps: bool = False
) -> bool:
    pairs = site_pairs(data, columns)
    sites = {site for pair in pairs for site in pair}
    if not pairs or len(set(pairs)) < len(pairs) or any(i == j for i, j in pairs):
        return False
    low, high = min(sites), max(sites)
    if low < 0 or any(site % 1 for site in sites) or (n_sites and high - (low > 0) >= n_sites):
        return False
    return not without_gaps or (low <= 1 and len(sites) == high - low + 1)


def _may_be_types(cells: list[str], sites: list[str]) -> bool:
    """A weight is seldom 0, whereas types run 0, 1, 2 and are written as the sites are."""
    distinct = set(cells)
    if not all(NUMBER.fullmatch(c) and c.isdigit() == sites[0].isdigit() for c in distinct):
        return False
    values = {number(cell, "weight") for cell in distinct}
    return values == set(range(len(values)))
