"""Measurement shots in Pauli bases, from a table or from Qiskit's count dictionaries."""

import ast
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from antn_lightning.errors import InputError
from antn_lightning.formats import tables
from antn_lightning.formats.text import MAX_MODEL_BYTES, plain, read_text
from antn_lightning.limits import MAX_SAMPLES, MAX_SITES
from antn_lightning.progress import log

AXES = "ZXY"
_HEADINGS = {
    "basis": re.compile("(measurement|meas|pauli)?(basis|bases|setting|settings)|paulis?"),
    "outcome": re.compile("(measurement|meas)?(outcomes?|results?|bitstrings?|bits)"),
    "count": re.compile("counts?|n|n?shots|occurrences|frequency"),
}
_UNREAD = re.compile("|index|id|row|shot|time|timestamp|date|unnamed0")
_BASIS = re.compile("[XYZxyz]+")
_BEFORE_DICTIONARY = re.compile(r"(?:\s|(?:#|//).*\n)*+(?=[{\[])")
_EXACT_DIGITS = 15  # that a spreadsheet keeps of a number
_MOST_LITERAL_BYTES = 2**25  # Python's own parser needs a hundred times as much
_AS_TEXT = "Export the file again, with the outcome column formatted as text."


class Shots(NamedTuple):
    """Rows of shots, with site 0 first.

    Attributes:
        axes: (rows, sites) int8, each an index into `AXES`.
        outcomes: (rows, sites) int8, with 0 for the eigenvalue +1.
        counts: (rows,) int64.
    """

    axes: np.ndarray
    outcomes: np.ndarray
    counts: np.ndarray


def read_shots(path: str | Path) -> Shots:
    """Return the distinct shots of a file in ascending order, so its form makes no difference."""
    text, source = plain(read_text(path, MAX_MODEL_BYTES)), str(path)
    before = _BEFORE_DICTIONARY.match(text)
    rows = _from_qiskit(text[before.end() :], source) if before else _from_table(text, source)
    totals: dict[str, int] = {}
    for basis, outcome, count in rows:
        if count:
            key = basis.upper() + outcome
            totals[key] = totals.get(key, 0) + count
    if not 0 < sum(totals.values()) <= MAX_SAMPLES:
        raise InputError(f"{source} must hold from 1 to {MAX_SAMPLES:,} shots. Check its counts.")
    keys = sorted(totals)
    codes = "".join(keys).translate(str.maketrans(AXES + "01", "\0\1\2\0\1")).encode()
    axes, outcomes = np.hsplit(np.frombuffer(codes, np.int8).reshape(len(keys), -1), 2)
    return Shots(axes.copy(), outcomes.copy(), np.array([totals[key] for key in keys]))


def shots_table(axes: np.ndarray, outcomes: np.ndarray) -> str:
    """Return the table that `read_shots` reads, with equal shots in one row."""
    letters = np.frombuffer(AXES.encode(), np.uint8)[axes]
    cells = [letters, np.full((len(axes), 1), ord(",")), outcomes + ord("0")]
    lines = np.hstack([cell.astype(np.uint8) for cell in cells]).view(f"S{2 * axes.shape[1] + 1}")
    rows = zip(*np.unique(lines, return_counts=True), strict=True)
    return "basis,outcome,count\n" + "".join(f"{row.decode()},{count}\n" for row, count in rows)


def _from_table(text: str, source: str) -> Iterator[tuple[str, str, int]]:
    def is_data(cells: Sequence[str]) -> bool:
        return len(cells) > 1 and any(map(_BASIS.fullmatch, cells))

    table = tables.split_table(text, source, is_data)
    first = next((k for k, row in enumerate(table.rows) if is_data(row.cells)), None)
    if first is None:
        raise InputError(
            f"{source} holds no shots. Give the columns basis,outcome,count, as in XZY,011,12."
        )
    above = [row.cells for row in table.rows[:first]]
    if any(re.fullmatch("[01]+", cell) for row in above[-1:] for cell in row[1:]):
        above, first = above[:-1], first - 1  # a shot with a bad basis, which is named below
    rows = [row for row in table.rows[first:] if row.cells not in above]
    above = [re.split(r"[\s,;|]+", comment.strip()) for _, comment in table.comments[:8]] + above
    of_basis, of_outcome, of_count, width = _columns(above, rows, source)
    bases = ("".join(row.cells[of_basis : of_basis + 1]) for row in rows)
    n = len(next(filter(_BASIS.fullmatch, bases), ""))
    outcomes = []
    for line, cells in rows:
        if not max(of_basis, of_outcome, of_count or 0) < len(cells) <= width:
            raise InputError(
                f"{source}, line {line} has {len(cells)} cells, where the table has {width} "
                "columns. Give every row a basis, an outcome and, if any row has one, a count."
            )
        _require_basis(cells[of_basis], n, f"{source}, line {line}")
        outcomes.append(cells[of_outcome])
    outcomes = _restored(outcomes, n, [row.line for row in rows], source)
    comma = table.separator == ";"
    for (line, cells), outcome in zip(rows, outcomes, strict=True):
        count = 1 if of_count is None else _count(cells[of_count], f"{source}, line {line}", comma)
        yield cells[of_basis], outcome, count


def _columns(
    above: list[list[str]], rows: list[tables.Row], source: str
) -> tuple[int, int, int | None, int]:
    """Return the places of the basis, the outcome and the count, and the number of columns."""
    first = rows[0].cells
    own = next((k for k, cell in enumerate(first) if _BASIS.fullmatch(cell)), 0)
    for heading in reversed(above):
        names = [tables.column_name(cell) for cell in heading]
        roles = [next((r for r, p in _HEADINGS.items() if p.fullmatch(n)), None) for n in names]
        if "basis" not in roles or "outcome" not in roles:
            continue
        if own == roles.index("basis") + 1 and len(first) > len(roles):  # R's row names
            heading, names, roles = ["", *heading], ["", *names], [None, *roles]
        for cell, name, role in zip(heading, names, roles, strict=True):
            is_known = role or _UNREAD.fullmatch(name) or tables.NOTE.fullmatch(name)
            if not is_known or role and roles.count(role) > 1:
                raise InputError(
                    f"{source} has the column {cell[:40]!r}, which is unknown or repeated. Keep "
                    "basis, outcome and count, and put another state's shots in another file."
                )
        count = roles.index("count") if "count" in roles else None
        return roles.index("basis"), roles.index("outcome"), count, len(roles)
    if own or len(first) > 3:
        raise InputError(
            f"{source} does not name its columns. Add a first line such as basis,outcome,count."
        )
    return 0, 1, 2 if len(first) == 3 else None, max(len(first), 2)


def _require_basis(basis: str, n_sites: int, place: str) -> None:
    if not _BASIS.fullmatch(basis) or len(basis) != n_sites or n_sites > MAX_SITES:
        raise InputError(
            f"{place}: {basis[:60]!r} is no basis for {min(n_sites, MAX_SITES)} qubits. Give "
            "every qubit one of X, Y and Z, in every shot."
        )


def _restored(cells: list[str], n_sites: int, lines: list[int], source: str) -> list[str]:
    """Put back the leading zeros that a spreadsheet dropped, unless it may have lost more."""
    digits = []
    for line, cell in zip(lines, cells, strict=True):
        digits.append(bits := cell.replace(" ", "").removesuffix(".0"))
        if not bits or bits.strip("01") or len(bits) > n_sites:
            is_number = tables.NUMBER.fullmatch(cell) and not cell.isdigit()
            raise InputError(
                f"{source}, line {line}: {cell[:60]!r} is no outcome for {n_sites} qubits. "
                + (_AS_TEXT if is_number else "Write 0 for +1 and 1 for -1, for every qubit.")
            )
    is_text = any(bits[0] == "0" and len(bits) > 1 for bits in digits)
    short = next((k for k, bits in enumerate(digits) if len(bits) < n_sites), None)
    if is_text and short is not None:
        raise InputError(
            f"{source}, line {lines[short]}: the outcome {cells[short][:60]!r} has fewer than "
            f"{n_sites} digits, though others kept their leading zeros. Write it in full."
        )
    if not is_text:
        long = [k for k, bits in enumerate(digits) if len(bits) > _EXACT_DIGITS]
        if long and not any("1" in digits[k][_EXACT_DIGITS:] for k in long):
            raise InputError(
                f"{source}, line {lines[long[0]]}: every outcome has only zeros after its first "
                f"{_EXACT_DIGITS} digits, as when a spreadsheet rounds. {_AS_TEXT}"
            )
    if short is not None:
        log.warning(f"{source}: the outcomes had lost their leading zeros, which were restored.")
    return [bits.zfill(n_sites) for bits in digits]


def _count(cell: str, place: str, decimal_comma: bool = False) -> int:
    if cell.isascii() and cell.isdigit() and len(cell) < _EXACT_DIGITS:
        return int(cell)
    value = -1.0
    if tables.NUMBER.fullmatch(cell) and not re.fullmatch(r"[1-9][0-9]{0,2}[.,][0-9]{3}", cell):
        value = tables.number(cell, "count", decimal_comma)
    if not (0 <= value <= MAX_SAMPLES and value.is_integer()):
        raise InputError(
            f"{place}: {cell[:40]!r} is no count. Write a whole number of shots with no "
            "separators, and not a probability."
        )
    return int(value)


def _from_qiskit(text: str, source: str) -> Iterator[tuple[str, str, int]]:
    """Qubit 0 is last in the keys of the counts, and in their basis, as in Qiskit's labels."""
    groups, n = _groups(_parsed(text, source), source), 0
    log.info(f"{source} is read in Qiskit's order: qubit 0 is the last letter and the last bit.")
    for basis, counts in groups:
        for key, count in counts:
            bits = key.replace(" ", "") if isinstance(key, str) else ""
            label = "Z" * len(bits) if basis is None else basis
            n, place = n or len(label), f"{source}, basis {label[:60]}"
            if basis and re.fullmatch("0x[0-9a-fA-F]+", bits):
                bits = f"{int(bits, 16):0{n}b}"
            if not bits or bits.strip("01") or len(bits) != len(label):
                raise InputError(
                    f"{place}: {str(key)[:60]!r} is no outcome. Give one bit for each qubit, in "
                    "quotes, as get_counts() does."
                )
            _require_basis(label, n, source)
            yield label[::-1], bits[::-1], _count(str(count), place)


class _Pairs(list[tuple[Any, Any]]):
    """A dictionary that keeps a repeated key."""


def _parsed(text: str, source: str) -> Any:
    def value(node: ast.expr | None) -> Any:
        if isinstance(node, ast.Dict):
            return _Pairs(zip(map(value, node.keys), map(value, node.values), strict=True))
        if isinstance(node, ast.List | ast.Tuple):
            return list(map(value, node.elts))
        return node.value if isinstance(node, ast.Constant) else None

    try:
        try:
            return json.loads(text, object_pairs_hook=_Pairs)
        except ValueError:
            if len(text) > _MOST_LITERAL_BYTES:
                raise
            return value(ast.parse(tables.without_numpy_types(text), mode="eval").body)
    except (ValueError, SyntaxError, RecursionError, MemoryError):
        raise InputError(f"{source} is not valid JSON. Write it with json.dump.") from None


def _groups(content: Any, source: str) -> list[tuple[str | None, _Pairs]]:
    """Return each basis with its counts. Counts alone have no basis, and are those of Z."""
    groups: list[Any] = []
    if isinstance(content, _Pairs):
        if not any(isinstance(value, list) for _, value in content):
            return [(None, content)]
        groups = content
    elif isinstance(content, list):
        for item in content:
            if isinstance(item, _Pairs):
                named = {str(key): value for key, value in item}
                item = [named.get("basis"), named.get("counts")]
            groups.append(item if isinstance(item, list) and len(item) == 2 else [None, None])
    if not all(isinstance(basis, str) and isinstance(own, _Pairs) for basis, own in groups):
        raise InputError(
            f"{source} does not give each count dictionary its basis. Write "
            '{"XZY": {"011": 12, ...}, ...}, or a list of {"basis": ..., "counts": ...}.'
        )
    return groups
