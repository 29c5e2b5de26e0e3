"""Pauli sums from text: our own lines, other libraries' printouts, and tables. None is run."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from antn_lightning.errors import InputError
from antn_lightning.formats.sums import SumReader, Term
from antn_lightning.formats.tables import (
    NOTE,
    NUMBER,
    Row,
    column_name,
    counts_rows,
    has_decimal_comma,
    number,
    split_table,
    without_numpy_types,
)
from antn_lightning.formats.text import plain, require_few_rows

LABEL_ORDERS = ("first_is_left", "first_is_right")

_FACTORS = r"(?:(?:S[-+XYZ]|[XYZIN]|T[0-9]{1,3}_)_?[0-9]{1,9}+(?:[\s*]++|$))*+"
_OWN_LINE = re.compile(rf"((?:[-+0-9.ej_()\s]|i(?![_0-9]))*+)[\s*]*+({_FACTORS})", re.IGNORECASE)
_STRING = re.compile(rf"[IXYZ]+|(?=.)(?i:{_FACTORS})")
_COMPLEX = re.compile(r"\(?[-+.0-9][-+.0-9eE ]*[ji]\)?")
_HEADING = re.compile(r"\s*(?:QubitOperator:|<SparseObservable with [^:]*:|\w+\s*=(?!.*\t))")
_QISKIT = re.compile(r"\s*SparsePauliOp(?:\.from_list)?\(")
_LITERAL = re.compile(r"""\s*(?:SparsePauliOp|[\[({][\s\[(]*+(?:['"]|[-+.0-9ej() ]+, ?['"]))""")
_ITEM = re.compile(
    r"""['"](?P<string>[^'"\n]*)['"]|(?P<sites>(?<=['"],)\ ?\[[0-9, ]*\](?=,))|(?P<cut>\.\.\.)"""
    r"|(?P<number>[-+]?[.0-9][-+.0-9eEj ]*)|(?P<other>(?!coeffs\ ?=)\b\w+|[^\w\s,:=()\[\]{}])"
)
_NO_TITLE = re.compile(r"(?i:[XYZ]|S[-+])[_(]?[0-9]|\b[IXYZ]+\b.*[0-9]|^[-+(.0-9].*[IXYZ]|\[ ?\]")
_PARTS: dict[str, complex] = {"re": 1, "real": 1, "im": 1j, "imag": 1j, "imaginary": 1j}


@dataclass
class Terms:
    """A sum, with each string written as "X0 Z3".

    Attributes:
        lines: The line on which each term stands.
        own_lines: The text without its comments, if all of it is in our own notation.
        n_qubits: The length of the labels, if there are any.
        from_zero: Whether the notation is known to count sites from 0.
    """

    source: str
    terms: list[Term] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    own_lines: list[str] | None = None
    n_qubits: int | None = None
    from_zero: bool = False

    def place(self, k: int) -> str:
        coefficient, string = self.terms[k]
        return f"{self.source}, line {self.lines[k]} ({term_text(coefficient, string)[:60]!r})"


def read_terms(text: str, source: str, label_order: str | None = None) -> Terms:
    """Return the sum that a text states."""
    require_few_rows(text.count("\n") - 100, source)
    if (found := _own_notation(text, source)) is not None:
        return found
    text = without_numpy_types(plain(text))
    if printed := re.fullmatch(r"""\s*b?(['"])([^'"\]]*+\][^'"]*+)\1\s*""", text):
        text = printed[2].replace("\\n", "\n")  # a data set of HamLib, as h5py returns it
    reader = _Reader(source, label_order)
    code = re.sub("#.*", "", text)
    if heading := _HEADING.match(code):
        code = "\n" * heading[0].count("\n") + code[heading.end() :].rstrip().removesuffix(">")
    joins = sum(map(code.count, (" + ", " - "))) - code.count("\n")
    require_few_rows(max(joins, code.count("'") // 2, code.count('"') // 4), source)
    try:
        if _LITERAL.match(code):
            reader.add(reader.literal(code))
        elif any(map(_is_data, _last_line_as_cells(code))):
            reader.add(reader.table(text))
        else:
            reader.add(reader.sum(code))
    except InputError as error:
        raise InputError(f"{source}, line {reader.line}: {error}") from None
    reader.found.from_zero |= bool(heading and "=" not in heading[0]) or " [" in code
    return reader.found


def term_text(coefficient: complex, string: str) -> str:
    """Write a term in our own notation, with every digit."""
    value = complex(coefficient) if coefficient.imag else float(coefficient.real)
    return f"{value!r} {string}".strip()


def label_factors(label: str) -> str:
    """Turn XIZ into X0 Z2."""
    return " ".join(f"{match[0]}{match.start()}" for match in re.finditer("[^I]", label))


def _own_notation(text: str, source: str) -> Terms | None:
    """Read one term a line, such as `0.5 X0 X1` or `-1j S+0 S-1`, if every line is one."""
    found, kept = Terms(source), []
    for line, row in enumerate(text.split("\n"), 1):
        if not (row := row.partition("#")[0].strip()):
            continue
        kept.append(row)
        if not (match := _OWN_LINE.fullmatch(plain(row).strip())):
            return None
        head, string = match[1].strip(), match[2]
        if " " in head or "\t" in head:
            head = re.sub(r"(?<!\s)\s++(?=[-+()])|(?<=[-+()])\s+", "", head)
        try:
            coefficient = complex(head + "1" if head in "+-" and string else head.replace("i", "j"))
        except ValueError:
            if match[0]:
                return None
            continue
        found.terms.append((coefficient, string))
        found.lines.append(line)
    found.own_lines = kept
    return found


def _is_coefficient(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or _COMPLEX.fullmatch(cell))


def _is_data(cells: list[str]) -> bool:
    return any(map(_STRING.fullmatch, cells)) and any(map(_is_coefficient, cells))


def _last_line_as_cells(code: str) -> Iterator[list[str]]:
    """Yield the cells of the last line that has a factor, if it could be a row of a table."""
    rows = (row for row in reversed(code.split("\n")) if re.search("[XYZxyz]", row))
    row = next(rows, "").replace('"', "").replace("'", "").strip()
    for separator in ";\t,|":
        if separator != "\t" or not re.search(r"[-+*]\s", row):
            yield [cell.strip() for cell in row.split(separator)]
    cells = row.split()
    kinds = ("s" if _STRING.fullmatch(c) else "n" if _is_coefficient(c) else "?" for c in cells)
    if re.fullmatch("n*s+n*", "".join(kinds)):
        yield cells


class _Reader:
    """`line` is the line that an error is about."""

    def __init__(self, source: str, label_order: str | None) -> None:
        self.found, self.order, self.line = Terms(source), label_order, 1

    def add(self, terms: Iterable[tuple[int, Term]]) -> None:
        for line, term in terms:
            self.found.lines.append(line)
            self.found.terms.append(term)
        require_few_rows(len(self.found.terms), "the sum")

    def spelt(self, string: str) -> str:
        """Return the factors of a label. A string that has site numbers stays as it is."""
        if not _STRING.fullmatch(string or "I"):
            raise InputError(f"{string[:40]!r} is not a Pauli string. Write XIZ, or X0 Z2.")
        if not string.isalpha() or string == "I":
            return string * (string != "I")
        if self.order is None:
            raise InputError(
                f"the label {string[:40]} does not say where site 0 is. Set label_order to "
                "first_is_right for Qiskit's order, or first_is_left; or write sites, as in X0 Z2."
            )
        if len(string) != (self.found.n_qubits or len(string)):
            raise InputError(
                f"the label {string[:40]} has {len(string)} letters, and those before it have "
                f"{self.found.n_qubits}. Give every label one letter for each site."
            )
        self.found.n_qubits, self.found.from_zero = len(string), True
        return label_factors(string if self.order == "first_is_left" else string[::-1])

    def sum(self, code: str) -> Iterator[tuple[int, Term]]:
        reader = SumReader(code, self.spelt)
        try:
            yield from reader.terms()
        finally:
            self.line = reader.line

    def literal(self, code: str) -> Iterator[tuple[int, Term]]:
        """Read a SparsePauliOp, or a list or dictionary of strings and coefficients."""
        if is_qiskit := _QISKIT.match(code):
            if self.order == "first_is_left":
                raise InputError("a SparsePauliOp has site 0 on the right. Remove label_order.")
            self.order = "first_is_right"
        strings: list[tuple[int, str]] = []
        coefficients, kinds, position = list[complex](), list[str](), 0
        for item in _ITEM.finditer(code, is_qiskit.end() if is_qiskit else 0):
            self.line += code.count("\n", position, item.start())
            kind, position = item.lastgroup, item.start()
            if kind == "string":
                strings.append((self.line, item[kind]))
            elif kind == "sites" and kinds[-1:] == ["s"]:
                strings[-1] = self.line, _on_sites(strings[-1][1], item[kind])
                self.found.from_zero = True
                continue
            elif kind == "number":
                coefficients.append(_complex(item[kind]))
            elif kind == "cut":
                raise InputError("the printout is cut short at '...'. Print op.to_list() instead.")
            else:
                raise InputError(f"{item[0][:40]!r} is neither a quoted string nor a number.")
            kinds.append(kind[0])
        n, pattern = len(strings), "".join(kinds)
        is_whole = all(code.count(a) == code.count(b) for a, b in ("()", "[]", "{}"))
        if is_qiskit and not coefficients:
            coefficients, pattern = [1] * n, "sn" * n
        if not is_whole or pattern not in ("sn" * n, "ns" * n, "s" * n + "n" * n):
            raise InputError("strings, coefficients or brackets do not pair up. Is the text whole?")
        for (self.line, string), coefficient in zip(strings, coefficients, strict=True):
            yield self.line, (coefficient, self.spelt(string))

    def table(self, text: str) -> Iterator[tuple[int, Term]]:
        """Read rows of a string and a coefficient, in either order."""
        rows, _, separator = split_table(text, "the text", _is_data)
        start = next((k for k, row in enumerate(rows) if _is_row(row, k)), len(rows))
        header, data = rows[start - 1].cells if start else [], rows[start:]
        for self.line, cells in rows[:start]:
            if _NO_TITLE.search(" ".join(cells)[:200]):
                raise InputError(f"{str(cells)[:80]} is no term. Start a title with #.")
        notes = [k for k, name in enumerate(header) if NOTE.fullmatch(column_name(name))]
        for k in reversed(notes):
            for cells in (header, *(row.cells for row in data)):
                del cells[k : k + 1]
        self.line = data[0].line if data else self.line
        numbers = [[c for c in cells if c and not _STRING.fullmatch(c)] for _, cells in data]
        parts = _parts(header, numbers, separator)
        comma = has_decimal_comma((cell for row in numbers for cell in row), separator)
        for (self.line, cells), row in zip(data, numbers, strict=True):
            strings = [cell for cell in cells if cell and _STRING.fullmatch(cell)]
            if len(row) != len(parts) or (len(strings) > 1 and any(map(str.isalpha, strings))):
                raise InputError(f"{str(cells)[:80]} is not one Pauli string and its coefficient.")
            values = [
                part * (_complex(c) if _COMPLEX.fullmatch(c) else number(c, "coefficient", comma))
                for part, c in zip(parts, row, strict=True)
                if part
            ]
            yield self.line, (sum(values), self.spelt(" ".join(strings)))


def _is_row(row: Row, k: int) -> bool:
    """A header has no number or string, unless it is the 0,1 that pandas writes."""
    filled = [cell for cell in row.cells if cell]
    if k == 0 and len(filled) > 1 and filled == [str(n) for n in range(len(filled))]:
        return False
    return any(_STRING.fullmatch(cell) or _is_coefficient(cell) for cell in filled)


def _parts(header: list[str], numbers: list[list[str]], separator: str) -> list[complex]:
    """Return the factor on each column of numbers: 1, i for an imaginary part, 0 for an index."""
    names = [column_name(cell) for cell in header]
    named = [part for name in names for key, part in _PARTS.items() if key in (name, name[-4:])]
    width = len(numbers[0]) if numbers else 0
    has_room = names[:1] in ([""], ["index"], ["unnamed0"]) or (
        len(names) == width and separator != ","
    )
    has_index = width > 1 and has_room and counts_rows([row[0] if row else "" for row in numbers])
    parts = [0j] * has_index + (named if set(named) == {1, 1j} else [1])
    if len(parts) != width or any(re.fullmatch("(site|qubit|wire)s?", name) for name in names):
        raise InputError(
            "a row must hold one Pauli string, such as XIZ or X0 Z2, and one coefficient with a "
            "decimal point. Name two parts real and imag, and remove other columns."
        )
    return parts


def _on_sites(label: str, sites: str) -> str:
    """Spell out the 'ZX', [0, 3] of Qiskit's sparse lists."""
    listed = re.findall("[0-9]+", sites)
    if len(listed) != len(label):
        raise InputError(f"{label[:40]!r} is on {len(listed)} sites. Give each letter one.")
    return " ".join(map("".join, zip(label, listed, strict=True)))


def _complex(text: str) -> complex:
    try:
        return complex(re.sub(r"(?<! ) ++(?=[-+])|(?<=[-+]) +", "", text.strip()).replace("i", "j"))
    except ValueError:
        raise InputError(f"{text[:40]!r} is not a coefficient. Write 0.5 or (0.5+1j).") from None
