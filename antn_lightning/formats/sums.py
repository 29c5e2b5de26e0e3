"""Sums and products of Pauli factors, as OpenFermion, PennyLane and Qiskit print them.

sum := product, joined by +, - or the end of a line
product := factor, joined by *, @ or nothing
factor := number | X0 | X(0) | label | (sum) | [sum]
"""

import re
from collections.abc import Callable, Iterator

from antn_lightning.errors import InputError

Term = tuple[complex, str]

_REAL = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?"
_IMAGINARY = rf"{_REAL}[jJi](?![\w(])"
_TOKEN = re.compile(
    rf"""[^\S\n]*+(?:
      (?P<both>[-+]?{_REAL}\ ?[-+]\ ?{_IMAGINARY})
    | (?P<number>{_IMAGINARY}|{_REAL})
    | (?P<factor>(?i:S[-+XYZ]|[XYZIN])_?[0-9]{{1,9}}(?![0-9.]))
    | (?P<identity>(?:qml\.)?(?:Identity|I)\((?:wires=)?[\[\]0-9,\ ]*\))
    | (?P<call>(?:qml\.)?(?:Pauli)?[XYZ]\((?:wires=)?\[?[0-9]{{1,9}}\]?\))
    | (?P<label>[IXYZ]+(?![\w(]))
    | (?P<mark>[-+*@⊗()\[\]\n])
    | (?P<other>[^\s()\[\]]+)
    )""",
    re.VERBOSE,
)
# In "ZZ -0.5" the number is more likely the coefficient than a constant.
_LOOSE = re.compile(rf"[ \t]+[-+]{_REAL}(?:[-+]{_IMAGINARY})?[ \t]*$", re.MULTILINE)
_CLOSERS = {"(": ")", "[": "]"}
_DEEPEST, _MOST_PRODUCTS, _LONGEST = 50, 4096, 2**16


class SumReader:
    """Reads one text. `spell` turns a label such as XIZ into factors.

    Attributes:
        line: The line that has been reached, for an error.
    """

    def __init__(self, text: str, spell: Callable[[str], str]) -> None:
        self.line, self._spell, self._tokens = 1, spell, _TOKEN.finditer(text)
        self._kind = self._text = ""
        self._source, self._start = text, 0
        self._allowance = _MOST_PRODUCTS + len(text)

    def terms(self) -> Iterator[tuple[int, Term]]:
        """Yield each term with its line."""
        self._advance()
        return self._sum("", 0)

    def _advance(self) -> None:
        self.line += self._text == "\n"
        if (match := next(self._tokens, None)) is None:
            self._kind = self._text = ""
        else:
            self._kind = match.lastgroup or ""
            self._text = match[self._kind]
            self._start = match.start()

    def _skip_lines(self) -> None:
        while self._text == "\n":
            self._advance()

    def _sum(self, closer: str, depth: int) -> Iterator[tuple[int, Term]]:
        self._skip_lines()
        follows_spins = False
        while self._text != closer:
            if follows_spins and _LOOSE.match(self._source, self._start):
                raise InputError(
                    "a signed number follows a term. Put a coefficient before its factors, and a "
                    "constant on a line of its own."
                )
            sign = self._signs()
            product = self._product(depth)
            yield from ((line, (sign * c, string)) for line, (c, string) in product)
            follows_spins = self._text != "\n" and any(string for _, (_, string) in product)
            self._skip_lines()

    def _signs(self) -> int:
        sign = 1
        while self._text in ("+", "-", "\n"):
            sign *= -1 if self._text == "-" else 1
            self._advance()
        return sign

    def _product(self, depth: int) -> list[tuple[int, Term]]:
        has_label = self._kind == "label"
        product = self._factor(depth)
        while self._text not in ("", "+", "-", "\n", ")", "]") and self._kind != "both":
            sign = 1
            if self._text in ("*", "@", "⊗"):
                self._advance()
                sign = self._signs()
            elif self._kind == "number":
                raise self._unexpected()
            if has_label and self._kind == "label":
                raise InputError("a term has two labels. Write its label as one word, as in XIZ.")
            has_label |= self._kind == "label"
            factor = self._factor(depth)
            if len(product[0][1][1]) > _LONGEST:
                raise InputError("a term has too many factors. Join terms with + or new lines.")
            if len(product) > 1 or len(factor) > 1:
                longest = max(len(string) for _, (_, string) in product + factor)
                self._allowance -= len(product) * len(factor) * (1 + longest // 64)
                if self._allowance < 0:
                    raise InputError("the brackets multiply out to too many terms. Expand them.")
            product = [
                (line, (sign * a * b, f"{left} {right}" if left and right else left or right))
                for _, (a, left) in product
                for line, (b, right) in factor
            ]
        return product

    def _factor(self, depth: int) -> list[tuple[int, Term]]:
        kind, text, line = self._kind, self._text, self.line
        if text in _CLOSERS:
            if depth == _DEEPEST:
                raise InputError("the brackets are nested too deeply. Multiply them out.")
            self._advance()
            inside = list(self._sum(_CLOSERS[text], depth + 1))
            self._advance()
            return inside or [(line, (1, ""))]
        term: Term
        if kind in ("number", "both"):
            term = complex(text.translate(_PYTHON_SPELLING)), ""
        elif kind == "factor":
            term = 1, text.upper().replace("_", "")
        elif kind == "identity":
            term = 1, " ".join(f"I{site}" for site in re.findall("[0-9]+", text))
        elif kind == "call":
            term = 1, "".join(re.findall("[XYZ0-9]", text))
        elif kind == "label":
            term = 1, self._spell(text)
        else:
            raise self._unexpected()
        self._advance()
        return [(line, term)]

    def _unexpected(self) -> InputError:
        what = repr(self._text[:40]) if self._text else "the end of the text"
        return InputError(
            f"{what} is not expected here. Write a coefficient with a decimal point, then factors "
            "with numbered sites, as in -0.5 X0 Z1. Start a comment with #."
        )


_PYTHON_SPELLING = str.maketrans("dDi", "eej", " ")
