"""Text to rows of cells, as spreadsheets, pandas, R, NumPy and Fortran write them."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from antn_lightning.errors import InputError

NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eEdD][-+]?[0-9]+)?")
NOTE = re.compile("notes?|comments?|remarks?|description")  # a column that is never read
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_NUMPY_SCALAR = re.compile(r"\b(?:np|numpy)\.(?:float|complex|int|uint|str_)[0-9]*\(([^()]*)\)")
_DECLARED = re.compile(r'\s*"?sep=(.)"?[;,\t ]*$', re.IGNORECASE | re.MULTILINE)
# A spreadsheet's #REF! and the sign of 5% start no comment.
_BEFORE_COMMENT = re.compile(
    r'(?:"[^"]*"|[^"#!%/]|/(?!/)|#(?:[A-Z/0]+[!?]|N/A)|(?<=[0-9])%|(?<=[0-9] )%$)*+'
)
_MOST_COLUMNS = 256
_SAMPLE = 200  # lines, from which the separator is chosen


class Row(NamedTuple):
    line: int
    cells: list[str]


class Table(NamedTuple):
    """`comments` has the line and the text of each line that is only a comment."""

    rows: list[Row]
    comments: list[tuple[int, str]]
    separator: str


def split_table(
    text: str, source: str, is_data: Callable[[list[str]], bool], most_columns: int = _MOST_COLUMNS
) -> Table:
    """Split the text at the separator that it declares, or that gives most rows of data."""
    separators = ";\t,| "
    if declared := _DECLARED.match(text):
        separators, text = declared[1], "\n" * declared[0].count("\n") + text[declared.end() :]
    lines, comments = text.split("\n"), []
    for k, line in enumerate(lines):
        if "#" in line or "!" in line or "%" in line or "//" in line:
            end = _BEFORE_COMMENT.match(line).end()  # type: ignore[union-attr]
            if line[end : end + 1] != '"':
                lines[k] = line[:end]
                comments += [(k + 1, line[end:].lstrip("#!%/"))] * (not lines[k].strip())
    filled = [line for line in lines if line.strip(" \t;,")]
    sample = filled[:: len(filled) // _SAMPLE + 1]

    def score(separator: str) -> int:
        try:
            return sum(is_data(row.cells) for row in _rows(sample, separator, source, most_columns))
        except InputError:
            return -1

    separator = max(separators, key=score)
    return Table(list(_rows(lines, separator, source, most_columns)), comments, separator)


def without_numpy_types(text: str) -> str:
    """Turn the np.float64(0.5) that NumPy prints inside containers into 0.5."""
    return _NUMPY_SCALAR.sub(lambda m: f"({m[1]})" if "j" in m[1] else m[1], text)


def column_name(cell: str) -> str:
    """Return a heading in lower case, without its unit, spaces and punctuation."""
    return re.sub(r"\([^()]*\)|\[[^\[\]]*\]|[^a-z0-9]", "", cell.lower())


def counts_rows(cells: Sequence[str]) -> bool:
    """Tell whether a column counts its rows, from 0 or from 1."""
    if not cells or not NUMBER.fullmatch(cells[0]) or (first := _float(cells[0])) not in (0, 1):
        return False
    return all(NUMBER.fullmatch(c) and _float(c) == first + k for k, c in enumerate(cells))


def has_decimal_comma(cells: Iterable[str], separator: str) -> bool:
    """The comma of 1,250 is a decimal one only if something else in the file says so."""
    numbers = [cell for cell in cells if NUMBER.fullmatch(cell)]
    return any("," in cell and not _THOUSANDS.fullmatch(cell) for cell in numbers) or (
        separator == ";" and not any("." in cell for cell in numbers)
    )


def number(cell: str, what: str, decimal_comma: bool = False) -> float:
    """Return the value of a cell. `what` names it in an error."""
    if not NUMBER.fullmatch(cell):
        raise InputError(f"{cell[:40]!r} is not a {what}. Give every row a plain number for it.")
    if ("." if decimal_comma else ",") in cell and _THOUSANDS.fullmatch(cell):
        raise InputError(
            f"the {what} {cell!r} may hold a decimal mark or a thousands separator. Write all "
            "numbers with a decimal point and no separators."
        )
    return _float(cell)


def _float(cell: str) -> float:
    return float(cell.replace(",", ".").replace("D", "e").replace("d", "e"))


def _rows(lines: list[str], separator: str, source: str, most_columns: int) -> Iterator[Row]:
    texts = (line.replace("\t", " ").strip() for line in lines) if separator == " " else lines
    try:
        reader = csv.reader(texts, delimiter=separator, skipinitialspace=True)
        for cells in reader:
            cells = [_cell(cell) for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if len(cells) > most_columns:
                raise csv.Error(f"line {reader.line_num} has over {most_columns} columns")
            if cells:
                yield Row(reader.line_num, cells)
    except (csv.Error, ValueError, TypeError) as error:
        raise InputError(
            f"{source} cannot be read as a table: {error}. Check its quotes and line ends."
        ) from None


def _cell(text: str) -> str:
    """Remove padding, and the ="7" or '7 with which spreadsheets mark a number as text."""
    text = text.strip()
    return (text[2:-1] if text.startswith('="') and text.endswith('"') else text).strip("'")
