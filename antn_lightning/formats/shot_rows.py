"""Shots with a column for each qubit: QuCumber's samples and bases, and classical shadows.

A sample is `0 1 1`, where 0 is the eigenvalue +1, and its basis is `X Z Y` in another file. A
shadow has both in one row, with the eigenvalues themselves: `X 1 Z -1 Y -1`. `step` is 1 if qubit 0
is in the first column, and -1 if it is in the last. Bases and outcomes come back as written.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from antn_lightning.errors import InputError
from antn_lightning.formats import tables
from antn_lightning.formats.shot_table import UNREAD, restored
from antn_lightning.limits import MAX_SITES
from antn_lightning.progress import log

_MOST_COLUMNS = 2 * MAX_SITES + 8  # with room for an index and notes
_SAMPLE = 200  # lines, from which the form is told
_WHOLE = re.compile(r"([-+]?[01])(?:[.,]0*)?(?:[eEdD][-+]?0+)?")
_TOKEN = re.compile(r"""[^\s,;|"'=]+""")
_NUMBERED = re.compile(r"[^\W\d]\D*([0-9]{1,9})\D*")  # a heading such as q0 or basis[0]
_MISSING = re.compile(r"nan|na|n/a|null|none|-?inf|#.*", re.IGNORECASE)


class _Entry(NamedTuple):
    """What a column holds. `read` gives a cell's letter or bit, or "" for a bad one."""

    name: str
    read: Callable[[str], str]
    advice: str


def _reader(bits: dict[int, str]) -> Callable[[str], str]:
    @lru_cache(64)
    def read(cell: str) -> str:
        return bits.get(int(whole[1]), "") if (whole := _WHOLE.fullmatch(cell)) else ""

    return read


_AXIS = _Entry(
    "basis",
    lambda cell: cell if cell in ("X", "Y", "Z", "x", "y", "z") else "",
    "Give every qubit one of X, Y and Z.",
)
_BIT = _Entry(
    "outcome",
    _reader({0: "0", 1: "1"}),
    "In a file of samples, write 0 for +1 and 1 for -1, with a column for each qubit. Counts need "
    "the columns basis,outcome,count.",
)
_SIGN = _Entry(
    "eigenvalue",
    _reader({1: "0", -1: "1"}),
    "In a classical shadow, write 1 or -1 after each letter.",
)


def form_of(text: str) -> str:
    """Tell what most lines are: those of a table, a shadow, samples or bases."""
    lines = [line for line in text.split("\n") if line.strip(" \t;,")[:1] not in "#!%/"]
    votes = Counter({"table": 0})  # which wins a tie
    outcomes = set()
    for line in lines[:: len(lines) // _SAMPLE + 1]:
        tokens = _TOKEN.findall(line.partition("#")[0])
        bases = [token for token in tokens if not token.strip("XYZxyz")]
        n_numbers = sum(bool(tables.NUMBER.fullmatch(token.strip("()-"))) for token in tokens)
        if not bases:
            votes["samples"] += 2 * n_numbers > len(tokens)
        elif len(bases) == len(tokens):
            votes["bases"] += 1
        elif 1 < len(bases) <= 2 * n_numbers and all(map(_AXIS.read, bases)):
            votes["shadow"] += 1
        else:
            votes["table"] += 1
            outcomes.add(_SIGN.read(tokens[1]) if len(tokens) == 2 and len(tokens[0]) == 1 else "")
    form = max(votes, key=votes.__getitem__)
    # On one qubit, X 1 is a row of a table too. Only a -1, or a line with the size, tells.
    if form == "table" and outcomes and "" not in outcomes:
        return "shadow" if "1" in outcomes or lines[0].strip(" \t;,") == "1" else form
    return form


def from_shadow(text: str, source: str, step: int) -> Iterator[tuple[str, str, int]]:
    """Yield each basis, outcome and count. A line with one number gives the number of qubits."""
    rows = _split(text, source)
    is_size = [len(cells) == 1 and bool(tables.NUMBER.fullmatch(cells[0])) for _, cells in rows]
    sizes = [row for row, is_one in zip(rows, is_size, strict=True) if is_one]
    rows = [row for row, is_one in zip(rows, is_size, strict=True) if not is_one]
    shots = _read(rows, (_AXIS, _SIGN), source, step)
    n = len(shots[0][0])
    for line, (cell,) in sizes:
        if tables.number(cell, "number of qubits") != n:
            raise InputError(
                f"{source}, line {line} gives {cell[:40]} qubits, but the shots have {n}. Correct "
                "that line, or remove it."
            )
    return ((basis, outcome, 1) for basis, outcome in shots)


def from_samples(
    text: str, source: str, step: int, bases: tuple[str, str] | None
) -> Iterator[tuple[str, str, int]]:
    """Yield each basis, outcome and count. `bases` is the text and the name of their file."""
    outcomes = [bits for (bits,) in _read(_split(text, source), (_BIT,), source, step)]
    n = len(outcomes[0])
    if bases is None:
        log.warning(
            f"{source} has no bases, so all are taken to be Z. target.bases_path gives them."
        )
        return (("Z" * n, bits, 1) for bits in outcomes)
    axes = [letters for (letters,) in _read(_split(*bases), (_AXIS,), bases[1], step)]
    if (len(axes), len(axes[0])) != (len(outcomes), n):
        raise InputError(
            f"{source} has {len(outcomes):,} samples of {n} qubits, but {bases[1]} has "
            f"{len(axes):,} bases of {len(axes[0])}. Give one basis for each sample, row by row: "
            "QuCumber's tr_bases_path, and not its list of distinct bases."
        )
    return ((letters, bits, 1) for letters, bits in zip(axes, outcomes, strict=True))


@lru_cache(256)
def _is_entry(cell: str) -> bool:
    """Tell a good or a bad entry from a word."""
    return len(cell) < 2 or bool(tables.NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell))


def _split(text: str, source: str) -> list[tables.Row]:
    def is_data(cells: Sequence[str]) -> bool:
        is_unsplit = any(" " in cell and all(map(_is_entry, cell.split())) for cell in cells)
        return 1 < len(cells) <= 2 * sum(map(_is_entry, cells)) and not is_unsplit

    return tables.split_table(text, source, is_data, _MOST_COLUMNS).rows


def _read(
    rows: list[tables.Row], entries: tuple[_Entry, ...], source: str, step: int
) -> list[list[str]]:
    """Return for each row a string for each of the entries that a qubit has."""
    rows, each = _qubit_columns(rows, entries, source, step), len(entries)
    is_packed = each == 1 and all(len(cells) == 1 for _, cells in rows)
    if is_packed := is_packed and not all(entries[0].read(cells[0]) for _, cells in rows):
        rows = [tables.Row(line, list(cell)) for line, (cell,) in rows]  # 011 or XZY
    width = _usual_width(rows)
    width += -width % each
    if width > each * MAX_SITES:
        raise InputError(
            f"{source} has {width // each:,} qubits, and the limit is {MAX_SITES:,}. Give each "
            "shot a row of its own, and each qubit a column."
        )
    found = []
    for line, cells in rows:
        found.append(["".join(map(entry.read, cells[k::each])) for k, entry in enumerate(entries)])
        if sum(map(len, found[-1])) < len(cells):
            k = next(k for k, cell in enumerate(cells) if not entries[k % each].read(cell))
            name, _, advice = entries[k % each]
            raise InputError(
                f"{source}, line {line}, entry {k + 1}: {cells[k][:40]!r} is no {name}. {advice}"
            )
        if len(cells) != width:
            names = " and ".join(entry.name for entry in entries)
            raise InputError(
                f"{source}, line {line} has {len(cells)} entries, where {width // each} qubits "
                f"need {width}. Give every qubit its {names} in every row."
                + " If a spreadsheet dropped zeros, format the column as text."
                * is_packed
            )
    if is_packed and entries == (_BIT,):  # refuse bit strings that a spreadsheet has rounded
        restored([bits for (bits,) in found], width, [row.line for row in rows], source)
    return found


def _usual_width(rows: list[tables.Row]) -> int:
    return Counter(len(cells) for _, cells in rows).most_common(1)[0][0] if rows else 0


def _is_heading(cells: list[str], entries: tuple[_Entry, ...], width: int) -> bool:
    """Tell a title or the names of the columns from a first shot, even one with a bad entry."""

    def n_good(tokens: Sequence[str]) -> int:
        return sum(any(entry.read(token) for entry in entries) for token in tokens)

    numbers = cells[not cells[0] :]
    if numbers[0] == "0" and tables.counts_rows(numbers) and n_good(cells) < len(cells):
        return len(cells) == width  # pandas numbers its columns
    tokens = _TOKEN.findall(" ".join(cells))
    if len(tokens) == width == 1 and 2 * n_good(tokens[0]) >= len(tokens[0]):
        return False
    n_words = len(tokens) - sum(map(_is_entry, tokens))
    return n_words > n_good(tokens) or 0 < n_words == n_good(tokens) and len(cells) != width


def _qubit_columns(
    rows: list[tables.Row], entries: tuple[_Entry, ...], source: str, step: int
) -> list[tables.Row]:
    """Drop titles, headings, a column that counts the rows, and those named as times or notes."""
    width, above = _usual_width(rows), []
    for _, cells in rows:
        if not _is_heading(cells, entries, width):
            break
        above.append(cells)
    if not (rows := [row for row in rows if row.cells not in above]):
        raise InputError(f"{source} holds no {entries[0].name} of a shot. {entries[0].advice}")
    heading = above[-1] if above else []
    width = max(len(cells) for _, cells in rows)
    is_counted = len(rows) > 2 and width > 1 and tables.counts_rows([c[0] for _, c in rows])
    if is_counted and len(heading) == width - 1:  # R's row names
        heading = ["", *heading]
    unread = _unread_columns(heading, width, source, step) | ({0} if is_counted else set())
    if not unread:
        return rows
    return [
        tables.Row(line, [cell for k, cell in enumerate(cells) if k not in unread])
        for line, cells in rows
    ]


def _unread_columns(heading: list[str], width: int, source: str, step: int) -> set[int]:
    """Return the columns that are no qubits, and refuse a heading that the rows would belie.

    Only a line that numbers the qubits is believed, since a title may have any words.
    """
    names = [tables.column_name(cell) for cell in heading]
    if len(names) < width or width == 1:
        return set()
    if len(names) == width and (name := names[-1]) in ("count", "counts"):
        raise InputError(
            f"{source} has the column {name!r}, but here each row is one shot. For counts, give "
            "the columns basis,outcome,count, as in XZY,011,12."
        )
    unread = {k for k, n in enumerate(names) if UNREAD.fullmatch(n) or tables.NOTE.fullmatch(n)}
    qubits = {k: cell for k, cell in enumerate(heading) if k not in unread}
    labels = list(qubits.values())
    numbers = [int(match[1]) for label in labels if (match := _NUMBERED.fullmatch(label))][::step]
    # The labels that pandas and R give by default count columns, and say nothing of the order.
    if not tables.counts_rows([label.removeprefix("V") for label in labels]):
        if not numbers or len(numbers) < len(labels):
            return set()
        if numbers != sorted(numbers):
            raise InputError(
                f"{source} has the columns {', '.join(labels)[:60]}, which do not count up from "
                f"the {'left' if step > 0 else 'right'}. Put them in order, or change "
                "target.bit_order."
            )
    if max(qubits) >= width:
        raise InputError(
            f"{source} has nothing in the column {labels[-1][:40]!r}. Fill it, or remove it."
        )
    return unread
