"""Print docs/api.md, from the docstrings of all that is public. `make docs` saves it."""

import inspect
from collections.abc import Iterator
from typing import Any

import docstring_parser

import antn_lightning as antn
from antn_lightning import report

METHODS = {
    "VMC": ("load_from_checkpoint", "to_state"),
    "State": ("sample", "log_psi", "local_values", "expect", "measure", "fidelity", "to_numpy"),
    "Lattice": ("bonds", "sublattice", "symmetries"),
    "Mask": ("allowed",),
    "SpinSum": ("dagger",),
}


def argument(parameter: inspect.Parameter) -> str:
    if parameter.kind == parameter.VAR_KEYWORD:
        return f"**{parameter.name}"
    if parameter.default is parameter.empty:
        return parameter.name
    is_plain = isinstance(parameter.default, int | float | str | tuple | None)
    return f"{parameter.name}={repr(parameter.default) if is_plain else '...'}"


def entry(name: str, thing: Any, level: str) -> Iterator[str]:
    yield f"{level} {name}"
    if thing not in (antn.InputError, antn.operators.SpinSum):
        parameters = inspect.signature(thing).parameters.values()
        yield f"`{name}({', '.join(argument(p) for p in parameters if p.name != 'self')})`"
    text = docstring_parser.parse(inspect.getdoc(thing) or "", docstring_parser.Style.GOOGLE)
    yield from filter(None, (text.short_description, text.long_description))
    if text.params:
        cells = [(p.arg_name, " ".join((p.description or "").split())) for p in text.params]
        rows = [f"| `{key}` | " + meaning.replace("|", r"\|") + " |" for key, meaning in cells]
        yield "\n".join(["| Name | Meaning |", "| --- | --- |", *rows])


def page() -> str:
    parts = [
        "# API reference",
        "`make docs` builds this page from the docstrings. `StateLearning` has the methods of "
        "`VMC`.\n[Python](python.md) has examples.",
    ]
    for module in (antn, antn.operators, antn.callbacks, report):
        parts.append(f"## {module.__name__}")
        for name in sorted(module.__all__, key=str.lower):
            thing = getattr(module, name)
            parts += entry(name, thing, "###")
            for method in METHODS.get(name, ()):
                parts += entry(f"{name}.{method}", getattr(thing, method), "####")
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    print(page(), end="")
