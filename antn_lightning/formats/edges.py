"""Edge lists, from a config, a file or a graph.

Every row below the titles, the counts and the header becomes an edge or an error.
"""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from numbers import Real
from pathlib import Path
from typing import Any

from antn_lightning.errors import InputError
from antn_lightning.formats import edge_columns as columns
from antn_lightning.formats.edge_columns import COUPLINGS, SETTLE, column, headings
from antn_lightning.formats.tables import (
    NUMBER,
    Row,
    Table,
    counts_rows,
    has_decimal_comma,
    number,
    split_table,
    without_numpy_types,
)
from antn_lightning.formats.text import MAX_MODEL_BYTES, plain, read_text, require_few_rows

# i and j, then a weight, or Jx, Jy and Jz, or neither.
Values = Sequence[float]
Listed = list[tuple[int, Values]]  # with the number of each one's line or row

_POSITIONAL = re.compile(r"(v|x|var|col|column|field)[._ ]?[0-9]+|", re.IGNORECASE)
_ATTRIBUTES = re.compile(r"([^{}]*)\{([^{}]*)\}[\s,]*(?:#.*)?")
_ATTRIBUTE = re.compile(r"""['"]([^'"]*)['"]\s*+:\s*+('[^']*'|"[^"]*"|[^,'"]*+)\s*+(?:,|$)""")
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")


def read_edges(path: str | Path, n_sites: int | None, roles: Sequence[str] | None = None) -> Listed:
    """Return the rows of a file. `roles` says what each column is, whatever the file calls it."""
    source, text = str(path), plain(read_text(path, MAX_MODEL_BYTES))
    require_few_rows(text.count("\n") - 100, source)
    text = _unbracketed(without_numpy_types(text), source)
    if re.search(r"(?m)^[^#\n{]*\{", text) and (records := _records(text, source)):
        return attributed_edges(records, source, "line", roles)
    table = split_table(text, source, _is_data)
    start = next((k for k, row in enumerate(table.rows) if _is_data(row.cells)), None)
    if start is None:
        raise InputError(
            f"{path} has no edges between numbered sites. Write one on each row: site, site, "
            "weight. For a graph with named nodes, use antn.as_hamiltonian."
        )
    above, data = table.rows[:start], table.rows[start:]
    with _at(source, data[0].line):
        if len(data) > 1 and _is_pair_of_counts(data, n_sites, is_settled=roles is not None):
            above.append(data.pop(0))
    header = _header(table, above, data, source, is_settled=roles is not None)
    data = [row for row in data if not header or row.cells != header.cells]
    counts = list(filter(_count, above))
    with _at(source, (header or data[0]).line):
        if roles is not None:
            roles = columns.checked_roles(roles)
            with suppress(InputError):  # With the roles given, a row that could be an edge is one.
                if columns.is_numbered_header(data, table.separator):
                    del data[0]
        elif header:
            roles = columns.named_roles(_aligned(header.cells, data, table.separator), data)
        else:
            if columns.is_numbered_header(data, table.separator):
                above.append(data.pop(0))
            wide = [row for row in above if sum(map(bool, row.cells)) > 1 and row not in counts]
            margin = _aligned(wide[-1].cells, data, table.separator)[0] if wide else None
            has_index = margin == "" and any(column(data, 0))
            roles = columns.unnamed_roles(data, n_sites, has_index)
    listed = _values(data, roles, table.separator, source, "line")
    _require_counts(counts, listed, n_sites, source)
    return listed


def attributed_edges(
    records: Sequence[tuple[int, Any, Any, Mapping[Any, Any]]],
    source: str,
    unit: str,
    roles: Sequence[str] | None = None,
) -> Listed:
    """Return the rows for (number, i, j, attributes). As in networkx, no `weight` means 1."""
    keys = list(dict.fromkeys(key for *_, attributes in records for key in attributes))
    if len(keys) > 100:
        raise InputError(f"{source} has {len(keys)} kinds of attribute. Keep only the couplings.")
    defaults = {key: 1 if key == "weight" else "" for key in keys}
    data = [
        Row(line, [str(i), str(j), *(str(found.get(key, defaults[key])) for key in keys)])
        for line, i, j, found in records
    ]
    header = ["i", "j", *(str(key) for key in keys)]
    with _at(source, records[0][0] if records else 1, unit):
        if roles is None and headings(header) is None:
            raise InputError(f"the attributes {header[2:]} are not couplings. Name one weight.")
        roles = columns.checked_roles(roles) if roles else columns.named_roles(header, data)
    return _values(data, roles, ",", source, unit)


def listed_edges(rows: Iterable[Any]) -> Listed:
    """Return the rows of a list or an array, numbered from 1."""
    listed = list(enumerate(rows, 1))
    require_few_rows(len(listed), "edges")
    for k, row in listed:
        fits = hasattr(row, "__len__") and len(row) in (2, 3, 5)
        if not fits or not all(isinstance(value, float | int | Real) for value in row):
            raise InputError(
                f"edges, row {k}: {str(row)[:80]} is not an edge. Use [i, j, weight] or "
                "[i, j, Jx, Jy, Jz]."
            )
    return listed


def checked_edges(
    listed: Listed, n_sites: int, first_site: int, source: str, unit: str
) -> list[list[float]]:
    """Return [i, j, weight] or [i, j, Jx, Jy, Jz] rows, with the sites counted from 0."""
    edges, seen = [], dict[tuple[int, int], int]()
    for line, (a, b, *couplings) in listed:
        if not all(map(math.isfinite, (a, b, *couplings))):
            problem = f"{[a, b, *couplings]} is not an edge. Use finite numbers."
        elif a % 1 or b % 1:
            problem = (
                f"{a if a % 1 else b:g} is not a site. Give two whole numbers, then the weight."
            )
        elif not 0 <= min(a, b) - first_site <= max(a, b) - first_site < n_sites:
            problem = (
                f"site {min(a, b) if min(a, b) < first_site else max(a, b):g} is out of range: "
                f"there are {n_sites} sites, from {first_site}. Set first_site, or change the "
                "lattice's shape."
            )
        elif a == b:
            problem = f"site {a:g} is joined to itself. Use two different sites."
        else:
            i, j = int(a) - first_site, int(b) - first_site
            if (earlier := seen.setdefault((min(i, j), max(i, j)), line)) == line:
                edges.append([i, j, *map(float, couplings or [1])])
                continue
            problem = (
                f"sites {a:g} and {b:g} are already joined on {unit} {earlier}. List each pair "
                "once, with its whole weight."
            )
        raise InputError(f"{source}, {unit} {line}: {problem}")
    if not edges:
        raise InputError(f"{source} is empty. List an edge, or use null for the lattice's bonds.")
    return edges


@contextmanager
def _at(source: str, line: int, unit: str = "line") -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}, {unit} {line}: {error}") from None


def _is_data(cells: list[str]) -> bool:
    return sum(bool(NUMBER.fullmatch(cell)) for cell in cells) >= 2


def _unbracketed(text: str, source: str) -> str:
    """Give each row of a printed list or array a line."""
    if not re.match(r"\s*+\[?\s*+[(\[]\s*[0-9]", text):
        return text
    if _BRACKETED.sub("", text).strip("[], \t\n"):
        return text
    require_few_rows(text.count("(") + text.count("[") - 1, source)
    rows = _BRACKETED.sub(lambda row: " ".join(row[1].replace(",", " ").split()) + "\0", text)
    return re.sub(r"\0[\], \t]*\n?", "\n", rows).translate({ord("["): "", ord("]"): ""})


def _records(text: str, source: str) -> list[tuple[int, Any, Any, Mapping[Any, Any]]]:
    """Read lines such as 0 1 {'weight': 0.5}, if the first line of data is one."""
    records: list[tuple[int, Any, Any, Mapping[Any, Any]]] = []
    for line, row in enumerate(map(str.strip, text.split("\n")), 1):
        if not row or row.startswith("#"):
            continue
        match = _ATTRIBUTES.fullmatch(row)
        if not match and not records:
            return []
        sites = re.findall(r"[^\s,;]+", match[1]) if match else []
        if not match or len(sites) != 2 or _ATTRIBUTE.sub("", match[2]).strip():
            raise InputError(
                f"{source}, line {line}: {row[:60]!r} is not two numbered sites and their "
                "attributes, as in 0 1 {'weight': 0.5}. For a graph with named nodes, use "
                "antn.as_hamiltonian."
            )
        found = {key: value.strip("'\" ") for key, value in _ATTRIBUTE.findall(match[2])}
        records.append((line, sites[0], sites[1], found))
    return records


def _is_pair_of_counts(data: list[Row], n_sites: int | None, is_settled: bool) -> bool:
    """Tell whether the first row gives the numbers of sites and of edges."""
    first, rest = [cell for cell in data[0].cells if cell], data[1:]
    if len(first) != 2 or not all(cell.isdecimal() and len(cell) < 10 for cell in first):
        return False
    if sum(map(bool, rest[0].cells)) > 2:
        return str(len(rest)) in first and first[0] != "0"
    sites = {site for pair in columns.site_pairs(rest, (0, 1)) for site in pair}
    if sorted(map(int, first)) != sorted((n_sites or len(sites), len(rest))):
        return False
    last = n_sites - (0 in sites) if n_sites else math.inf
    if first[0] == first[1] or max(map(int, first)) > last:
        return True
    if is_settled:
        return False
    raise InputError(
        f"{first} may be an edge, or count the sites and the edges. Delete the counts. If it is an "
        "edge, set edge_columns = [i, j]."
    )


def _count(row: Row) -> list[str]:
    """Return the cells of a row that holds only one or two whole numbers."""
    cells = " ".join(row.cells).split()
    return cells if len(cells) <= 2 and all(c.isdecimal() and len(c) < 10 for c in cells) else []


def _require_counts(counts: list[Row], listed: Listed, n_sites: int | None, source: str) -> None:
    for row in counts:
        n_sites = n_sites or len({site for _, values in listed for site in values[:2]})
        if not {*map(int, _count(row))} <= {len(listed), n_sites}:
            raise InputError(
                f"{source}, line {row.line}: {' '.join(_count(row))} counts neither the "
                f"{len(listed)} edges nor the {n_sites} sites. Check that the file is whole and "
                "that lattice.shape is right, or delete the line."
            )


def _header(
    table: Table, above: list[Row], data: list[Row], source: str, is_settled: bool
) -> Row | None:
    """Return the row or the comment that names the columns, and refuse what is no title."""
    header = next((row for row in reversed(above) if headings(row.cells)), None)
    for row in above:
        filled = [cell for cell in row.cells if cell]
        has_number = any(map(NUMBER.fullmatch, filled))
        if header is not None and row.line <= header.line:
            # Above a header, a title may have several cells, unless it could be a mistyped edge.
            is_title = not (has_number and len(filled) > 1 and len(filled[0]) <= 4)
        else:
            is_title = len(filled) == 1 and bool(re.search(r"[^\W\d]{2}", filled[0]))
            is_title |= all(map(_POSITIONAL.fullmatch, filled)) or (is_settled and not has_number)
        if not is_title and not _count(row):
            raise InputError(
                f"{source}, line {row.line}: {str(row.cells)[:80]} is neither an edge nor a known "
                f"header. Start a title with #. {SETTLE}"
            )
    if header is not None:
        return header
    width = sum(map(bool, data[0].cells))
    for line, text in reversed([c for c in table.comments if c[0] < data[0].line][-20:]):
        text = re.sub(r"(?<=\w) ?(\([^(),]*\)|\[[^\[\],]*\])", "", text[:1000])  # units
        for names in (text, text.rpartition(":")[2], "index" + text):
            for separator in (r"[;,|\t]", r"[;,|\s]+"):
                cells = [cell.strip() for cell in re.split(separator, names.strip(" ()[]"))]
                if len(cells) == width and headings(cells):
                    return Row(line, cells)
    return None


def _aligned(header: list[str], data: list[Row], separator: str) -> list[str]:
    """Give a heading to the index that R and pandas print without one, or to an empty margin."""
    width = len(header)
    first = column(data, 0)
    is_longer = all(len(cells) > width for _, cells in data)
    # Among commas, a longer row is more likely to hold a decimal comma.
    is_index = is_longer and (not any(first) or (separator != "," and counts_rows(first)))
    if is_longer and not is_index and len(data) > 1 and counts_rows(column(data, width)):
        return [*header, ""]
    return [""] * is_index + header


def _values(data: list[Row], roles: list[str], separator: str, source: str, unit: str) -> Listed:
    require_few_rows(len(data), source)
    if not {"i", "j"} <= set(roles):
        raise InputError(f"{source} has no two columns of sites. {SETTLE}")
    sites, width = (roles.index("i"), roles.index("j")), len(roles)
    of_axis = {axis: k for k, role in enumerate(roles) for axis in COUPLINGS.get(role, "")}
    axes = "x" if "weight" in roles else "xyz" if of_axis else ""
    given = (cell for k in set(of_axis.values()) for cell in column(data, k))
    comma, listed = has_decimal_comma(given, separator), Listed()
    for line, cells in data:
        try:
            if any(cells[width:]):
                raise InputError(
                    f"{str(cells)[:80]} has more than {width} columns. Write weights with a "
                    f"decimal point. {SETTLE}"
                )
            cells = cells + [""] * (width - len(cells))
            values = [number(cells[k], "site") for k in sites]
            values += [
                number(cells[of_axis[a]], "weight", comma) if a in of_axis else 0.0 for a in axes
            ]
        except InputError as error:
            raise InputError(f"{source}, {unit} {line}: {error}") from None
        listed.append((line, values))
    return listed
