"""Shots from dictionaries of counts, as JSON or as Python prints them."""

import ast
import json
import re
from collections.abc import Iterator
from typing import Any

from antn_lightning.errors import InputError
from antn_lightning.formats import tables
from antn_lightning.formats.shot_table import require_basis, shot_count

# Comments, and a label such as "measurement_counts:" before a Counter.
_BEFORE_DICTIONARY = re.compile(
    r"(?:\s|(?:#|//).*\n)*+(?:(?=[{\[])|(?:[\w .]{1,80}[:=]\s*+)?(?=Counter\())"
)
_MOST_LITERAL_BYTES = 2**25  # Python's own parser needs a hundred times as much


class _Pairs(list[tuple[Any, Any]]):
    """A dictionary that keeps a repeated key."""


class _Counter(_Pairs):
    """One that was printed as Counter({...}), as Braket's measurement_counts are."""


Groups = list[tuple[str | None, _Pairs]]


def count_groups(text: str, source: str) -> Groups | None:
    """Return each basis with its counts, or None if the text is no dictionary or list."""
    before = _BEFORE_DICTIONARY.match(text)
    return _groups(_parsed(text[before.end() :], source), source) if before else None


def usual_order(groups: Groups, source: str) -> tuple[str, str]:
    """Return the bit order of the library that writes such counts, and the reason for it."""
    counters = [isinstance(counts, _Counter) for _, counts in groups]
    if not any(counters):
        return "first_is_right", "as in Qiskit's counts"
    has_qiskit_keys = any(re.search(" |0x", str(key)) for _, own in groups for key, _ in own)
    if has_qiskit_keys or not all(counters):
        raise InputError(
            f"{source} has a Counter, as Braket prints, but also dictionaries or keys like "
            "Qiskit's, and their bit orders are opposite. Set target.bit_order to first_is_left "
            "for Braket, or first_is_right for Qiskit."
        )
    return "first_is_left", "as in Braket's Counter"


def from_counts(groups: Groups, source: str) -> Iterator[tuple[str, str, int]]:
    """Yield each basis, outcome and count, in the order in which the qubits are written."""
    n = 0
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
            require_basis(label, n, source)
            yield label, bits, shot_count(str(count), f"{place}, outcome {key[:60]}")


def _parsed(text: str, source: str) -> Any:
    def value(node: ast.expr | None) -> Any:
        if isinstance(node, ast.Dict):
            return _Pairs(zip(map(value, node.keys), map(value, node.values), strict=True))
        match node:
            case ast.Call(ast.Name("Counter"), [ast.Dict() as counts], []):
                return _Counter(value(counts))
            case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
                return -number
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
        raise InputError(
            f"{source} is not valid JSON, nor one printed dictionary or Counter. Write it with "
            "json.dump, and put the counts of several bases in one dictionary."
        ) from None


def _groups(content: Any, source: str) -> Groups:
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
