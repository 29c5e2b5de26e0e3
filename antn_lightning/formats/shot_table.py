"""Shots from a table with the columns basis, outcome and count."""

import re
from collections.abc import Iterator, Sequence

from antn_lightning.errors import InputError
from antn_lightning.formats import tables
from antn_lightning.limits import MAX_SAMPLES, MAX_SITES
from antn_lightning.progress import log

_HEADINGS = {
    "basis": re.compile("(measurement|meas|pauli)?(basis|bases|setting|settings)|paulis?"),
    "outcome": re.compile("(measurement|meas)?(outcomes?|results?|bitstrings?|bits)"),
    "count": re.compile("counts?|n|n?shots|occurrences|frequency"),
}
UNREAD = re.compile("|index|id|row|shot|time|timestamp|date|unnamed0")
_BASIS = re.compile("[XYZxyz]+")
_EXACT_DIGITS = 15  # that a spreadsheet keeps of a number
_AS_TEXT = "Export the file again, with the outcome column formatted as text."


def from_table(text: str, source: str) -> Iterator[tuple[str, str, int]]:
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
        require_basis(cells[of_basis], n, f"{source}, line {line}")
        outcomes.append(cells[of_outcome])
    outcomes = restored(outcomes, n, [row.line for row in rows], source)
    comma = table.separator == ";"
    for (line, cells), outcome in zip(rows, outcomes, strict=True):
        count = (
            1 if of_count is None else shot_count(cells[of_count], f"{source}, line {line}", comma)
        )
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
            is_known = role or UNREAD.fullmatch(name) or tables.NOTE.fullmatch(name)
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


def require_basis(basis: str, n_sites: int, place: str) -> None:
    if not _BASIS.fullmatch(basis) or len(basis) != n_sites or n_sites > MAX_SITES:
        raise InputError(
            f"{place}: {basis[:60]!r} is no basis for {min(n_sites, MAX_SITES)} qubits. Give "
            "every qubit one of X, Y and Z, in every shot."
        )


def restored(cells: list[str], n_sites: int, lines: list[int], source: str) -> list[str]:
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


def shot_count(cell: str, place: str, decimal_comma: bool = False) -> int:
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
