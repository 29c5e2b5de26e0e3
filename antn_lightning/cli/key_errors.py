"""Short messages for keys and values that the parser refuses."""

import difflib
import re
from collections.abc import Mapping
from typing import Any, Literal, get_args, get_origin

from antn_lightning.cli.request import Request, leaves
from antn_lightning.errors import InputError

_HAS_COMMA = re.compile(r"[-+]?\d+,[\d,e-]+")
_NAMES = {
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    str: "text",
    type(None): "null",
}


def check_keys(request: Request, types: Mapping[str, Any]) -> None:
    """Refuse an unknown key or a number with a comma, and drop sections that are empty."""
    for key, value in list(leaves(request.values, types)):
        place, (section, _, name) = request.place(key), key.rpartition(".")
        below = [known for known in types if known.startswith(f"{key}.")]
        if key in types:
            takes_number = {int, float} & set(get_args(types[key]) or [types[key]])
            if takes_number and isinstance(value, str) and _HAS_COMMA.fullmatch(value):
                raise InputError(
                    f"{place}{key} = {value} has a comma. Write {_without_comma(key, value)}."
                )
        elif below and value is None:
            del (request.get(section) if section else request.values)[name]
        elif below:
            raise InputError(
                f"{place}{key} is a section, not a value. Set a key in it, such as {below[0]}."
            )
        elif name.isdigit():
            raise InputError(f"{place}{section} has a stray {name}. Write decimals with a point.")
        else:
            raise InputError(_first_unknown(request, key, types))


def explain(error: Exception, request: Request, types: Mapping[str, Any]) -> InputError:
    """Return the short form of an error from parsing or from building the objects."""
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, InputError):
        cause = cause.__cause__ or cause.__context__
    if cause is not None:
        named = re.match(r"(?:each of )?([\w.]+)", str(cause))
        keys = [k for k in request.places if named and f".{k}".endswith(f".{named[1]}")]
        return InputError(f"{request.place(keys[0]) if len(keys) == 1 else ''}{cause}")
    text = " ".join(str(error).split())
    key = next((word for word in re.findall(r"[\w.]+", text) if word in types), None)
    if key is None or "class_path" in str(request.get(key)):
        return InputError(text[:400])
    value = request.get(key)
    shown = "null" if value is None else repr(value)[:80]
    return InputError(
        f"{request.place(key)}{key} = {shown} is not allowed. Use {_describe(types[key])}."
    )


def _first_unknown(request: Request, key: str, types: Mapping[str, Any]) -> str:
    parts = key.split(".")
    prefixes = [".".join(parts[: k + 1]) for k in range(len(parts))]
    wrong = next(p for p in prefixes if not any(f"{k}.".startswith(f"{p}.") for k in types))
    same_name = [known for known in types if known.rpartition(".")[2] == parts[-1]]
    section = key.rpartition(".")[0]
    siblings = {k.rpartition(".")[2]: k for k in types if k.rpartition(".")[0] == section}
    alike = difflib.get_close_matches(parts[-1].lower(), siblings, 1, 0.5)
    close = (
        difflib.get_close_matches(key, same_name, 1, 0)
        or [siblings[name] for name in alike]
        or difflib.get_close_matches(key, types, 1, 0.75)
    )
    hint = f"Did you mean {close[0]}?" if close else "--print_config lists the keys."
    return f"{request.place(wrong)}{key} is not a setting. {hint}"


def _without_comma(key: str, value: str) -> str:
    if key.endswith("shape"):
        return f"[{value}]"
    if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", value):
        return f"{value.replace(',', '')} or {value.replace(',', '.', 1)}, whichever you mean"
    return value.replace(",", ".")


def _describe(hint: Any) -> str:
    origin, args = get_origin(hint), get_args(hint)
    if origin is Literal:
        return " or ".join(map(str, args))
    if origin is dict:
        return "a mapping of names to lists in square brackets"
    if isinstance(origin, type) and origin.__name__ != "UnionType":
        return "a list in square brackets"
    return " or ".join(dict.fromkeys(map(_describe, args))) or _NAMES.get(hint, "a class_path")
