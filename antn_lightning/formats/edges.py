"""Weighted edge lists, from a config or from CSV as spreadsheets save it.

Every row below the titles and the header becomes an edge or an error. None is skipped.
"""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from numbers import Real
from pathlib import Path

from antn_lightning.errors import InputError
from antn_lightning.formats.text import plain, read_text

Edge = tuple[int, int, float]
_Row = tuple[int, list[str]]  # The line number and the cells.

MAX_MODEL_BYTES = 2**24
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_SITE_NAMES = re.compile(r"(site|node|spin|qubit|vertex)?[012ijabuv]|source|target|from|to")
_WEIGHT_NAMES = re.compile(r"w|weights?|coupling|strength|exchange|jij")


def read_edges(path: str | Path, n_sites: int) -> list[Edge]:
    """Return the (i, j, weight) rows of a CSV file. Without a weight column, weights are 1."""
    rows, separator = _table(plain(read_text(path, MAX_MODEL_BYTES)), path)
    start = next((k for k, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if start is None:
        raise InputError(f"{path} has no edges. Write one on each row: site, site, weight.")
    columns, width, data = _layout(rows, start, path)
    weights = [cell for _, cells in data for k in columns[2:] for cell in cells[k : k + 1]]
    weights = [cell for cell in weights if _NUMBER.fullmatch(cell)]
    # The comma of 1,250 is a decimal one only if something else in the file says so.
    decimal_comma = any("," in cell and not _THOUSANDS.fullmatch(cell) for cell in weights) or (
        separator == ";" and not any("." in cell for cell in weights)
    )
    edges = []
    for line, cells in data:
        where = f"{path}, line {line}"
        if any(cells[width:]):
            raise InputError(
                f"{where}: {cells} has more than {width} columns. Write weights with a decimal "
                "point, and name the columns in a header: i, j, weight."
            )
        cells = cells + [""] * width
        values = [_site(cells[k], where) for k in columns[:2]]
        values += [_weight(cells[k], where, decimal_comma) for k in columns[2:]]
        edges.append((f"line {line}", values))
    return checked_edges(edges, n_sites, str(path))


def checked_edges(
    rows: Iterable[tuple[str, Sequence[float]]], n_sites: int, source: str
) -> list[Edge]:
    """Turn (place, [i, j] or [i, j, weight]) rows into edges, or name the place that is wrong."""
    edges, seen = [], dict[frozenset[int], str]()
    for place, row in rows:
        where = f"{source}, {place}"
        if not (
            hasattr(row, "__len__")
            and len(row) in (2, 3)
            and all(isinstance(value, Real) and math.isfinite(value) for value in row)
        ):
            raise InputError(f"{where}: {row} is not an edge. Use finite numbers: [i, j, weight].")
        for site in row[:2]:
            if site != int(site):
                raise InputError(
                    f"{where}: {site:g} is not a site. Give two whole numbers, then the weight."
                )
            if not 0 <= site < n_sites:
                raise InputError(
                    f"{where}: site {site:g} is out of range: there are {n_sites} sites. Number "
                    f"them from 0 to {n_sites - 1}, or change the lattice's shape."
                )
        i, j = int(row[0]), int(row[1])
        if i == j:
            raise InputError(f"{where}: site {i} is joined to itself. Use two different sites.")
        if (first := seen.setdefault(frozenset((i, j)), place)) != place:
            raise InputError(
                f"{where}: sites {i} and {j} are already joined on {first}. List each pair once, "
                "with its whole weight."
            )
        edges.append((i, j, float(row[2]) if len(row) == 3 else 1.0))
    if not edges:
        raise InputError(f"{source} is empty. List an edge, or use null for the lattice's bonds.")
    return edges


def _table(text: str, path: str | Path) -> tuple[list[_Row], str]:
    """Split the text at the separator that it declares, or that gives most rows two sites."""
    separators = ";\t,| "
    if declared := re.match(r'\s*"?sep=(.)"?[;,\t ]*$', text, re.IGNORECASE | re.MULTILINE):
        separators, text = declared[1], "\n" * declared[0].count("\n") + text[declared.end() :]
    # A commented header, as numpy.savetxt writes it, still gives the order of the columns.
    text = re.sub(r"(?m)^ *#(.*)$", lambda m: m[1] if _is_commented_header(m[1]) else "", text)
    tables, problem = [], None
    for separator in separators:
        source = text.replace("\t", " ") if separator == " " else text
        try:
            reader = csv.reader(io.StringIO(source), delimiter=separator, skipinitialspace=True)
            rows = [(reader.line_num, [_cell(cell) for cell in cells]) for cells in reader]
        except (csv.Error, ValueError) as error:
            problem = error
            continue
        tables.append(([row for row in rows if any(row[1])], separator))
    if not tables:
        raise InputError(f"{path} cannot be read as CSV: {problem}. Check its quotes.")
    return max(tables, key=lambda table: sum(_is_data(cells) for _, cells in table[0]))


def _cell(text: str) -> str:
    """Remove padding, and the ="7" or '7 with which spreadsheets mark a number as text."""
    return re.sub(r'^="(.*)"$', r"\1", text.strip()).strip("'")


def _is_data(cells: list[str]) -> bool:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) >= 2


def _is_commented_header(text: str) -> bool:
    cells = re.split(r"[;,|\s]+", text.strip())
    columns = _named_columns(cells)
    return columns is not None and len(columns) == len(cells)


def _named_columns(cells: list[str]) -> list[int] | None:
    """Return the columns of the two sites and of the weight, if the row is a header."""
    names = [re.sub(r"\(.*\)|\[.*\]|[^a-z0-9]", "", cell.lower()) for cell in cells]
    sites = [k for k, n in enumerate(names) if _SITE_NAMES.fullmatch(n) and not n.isdigit()]
    weights = [k for k, name in enumerate(names) if _WEIGHT_NAMES.fullmatch(name)]
    if len(sites) == 3 and not weights:  # In "i, j, J" the capital is the coupling.
        weights = [k for k in sites if cells[k] == "J"] or [k for k in sites if names[k] == "j"]
        weights = weights[-1:]
        sites = [k for k in sites if k not in weights]
    return sites + weights if len(sites) == 2 and len(weights) <= 1 else None


def _layout(rows: list[_Row], start: int, path: str | Path) -> tuple[list[int], int, list[_Row]]:
    """Return the columns of (i, j[, weight]), the number of columns allowed, and the data rows."""
    for k in reversed(range(start)):
        line, header = rows[k]
        if columns := _named_columns(header):
            # Above a header, a title may have several cells, unless it could be a mistyped edge.
            _require_titles([row for row in rows[:k] if _looks_like_an_edge(row[1])], path)
            data = [row for row in rows[k + 1 :] if row[1] != header]
            others = [c for _, cells in data for n, c in enumerate(cells) if n not in columns]
            if len(columns) == 2 and any(map(_NUMBER.fullmatch, others)):
                raise InputError(
                    f"{path}, line {line}: the header {header} names no weight, but there is "
                    "another column of numbers. Name it weight, or remove it."
                )
            return columns, max(n for n, c in enumerate(header) if c or n in columns) + 1, data
    _require_titles(rows[:start], path)
    data = rows[start:]
    used = sorted({k for _, cells in data for k, cell in enumerate(cells) if cell})
    return used[:3], used[:3][-1] + 1, data


def _looks_like_an_edge(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return any(map(_NUMBER.fullmatch, filled)) and len(filled) > 1 and len(filled[0]) <= 4


def _require_titles(rows: list[_Row], path: str | Path) -> None:
    """Refuse to skip a row unless it is one cell of words."""
    for line, cells in rows:
        if sum(map(bool, cells)) > 1 or not re.search(r"[^\W\d]{2}", "".join(cells)):
            raise InputError(
                f"{path}, line {line}: {cells} is neither an edge nor a known header. Name the "
                "columns i, j and weight, or start the line with # to make it a comment."
            )


def _site(cell: str, where: str) -> float:
    if not _NUMBER.fullmatch(cell) or _THOUSANDS.fullmatch(cell):
        raise InputError(
            f"{where}: {cell[:40]!r} is not a site. Use a whole number from 0, or start the "
            "line with # to make it a comment."
        )
    return float(cell.replace(",", "."))


def _weight(cell: str, where: str, decimal_comma: bool) -> float:
    if not _NUMBER.fullmatch(cell):
        raise InputError(
            f"{where}: {cell[:40]!r} is not a weight. Give every row a plain number, such as -0.5."
        )
    doubtful_mark = "." if decimal_comma else ","
    if doubtful_mark in cell and _THOUSANDS.fullmatch(cell.replace(".", ",")):
        raise InputError(
            f"{where}: the weight {cell!r} may hold a decimal mark or a thousands separator. "
            "Write all weights with a decimal point and no separators."
        )
    return float(cell.replace(",", "."))
