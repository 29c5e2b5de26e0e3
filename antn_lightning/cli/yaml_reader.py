"""YAML as people write it, with the place of every key for error messages."""

import re
from collections.abc import Callable
from typing import Any

import yaml

from antn_lightning.errors import InputError
from antn_lightning.formats.text import plain
from antn_lightning.limits import MAX_CONFIG_VALUES

# Keys whose value is text even if it looks like a number.
_TEXT_KEY = re.compile(r"(.*\.)?(default_root_dir|\w*path|source|max_time)|wandb\..*")
_INTEGER = re.compile(r"[-+]?\d+(_\d+)*", re.ASCII)
_NUMBER = re.compile(r"[-+]?((\d[\d_]*\.?\d*|\.\d+)(e[-+]?\d+)?|\.?(nan|inf))", re.I | re.ASCII)
_WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_NULLS = ("null", "Null", "NULL", "None", "~", "")


def scalar(text: str, key: str) -> Any:
    """Return the value of unquoted text. 1e4 is an integer, and 010 is ten."""
    if text in _NULLS:
        return None
    if _TEXT_KEY.fullmatch(key):
        return text
    number = plain(text).strip()
    if len(number) < 100 and _INTEGER.fullmatch(number):
        return int(number)
    if _NUMBER.fullmatch(number):
        value = float(re.sub(r"_|\.(?=[ni])", "", number.lower()))
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    return _WORDS.get(number.lower(), text)


def parse(
    text: str, source: str, earlier: Callable[[str], Any], key: str = ""
) -> tuple[Any, dict[str, str]]:
    """Return the content, and "source, line N" for each dotted key.

    `earlier` gives a key's value so far. A heading with nothing under it leaves a section alone.
    """
    reader = _Reader(source, earlier)
    try:
        node = yaml.compose(text.replace("\xa0", " "), yaml.SafeLoader)
        return (None if node is None else reader.value(node, key)), reader.places
    except yaml.MarkedYAMLError as error:
        raise InputError(_explain(error, text, source)) from None
    except yaml.YAMLError as error:
        raise InputError(f"{source} is not YAML: {' '.join(str(error).split())}") from None
    except RecursionError:
        raise InputError(f"{source} is nested too deeply, or an alias contains itself.") from None


class _Reader:
    def __init__(self, source: str, earlier: Callable[[str], Any]) -> None:
        self.source, self.earlier, self.count = source, earlier, 0
        self.places: dict[str, str] = {}

    def place(self, node: yaml.Node) -> str:
        return f"{self.source}, line {node.start_mark.line + 1}"

    def value(self, node: yaml.Node, key: str) -> Any:
        self.count += 1 + (len(node.value) // 100 if isinstance(node, yaml.ScalarNode) else 0)
        if self.count > MAX_CONFIG_VALUES:
            raise InputError(
                f"{self.source} expands to more than {MAX_CONFIG_VALUES:,} values. Use fewer "
                "aliases, and put long lists of edges or terms in a file of their own."
            )
        if not node.tag.startswith("tag:yaml.org,2002:") or "python" in node.tag:
            raise InputError(f"{self.place(node)}: the tag {node.tag} is not supported. Remove it.")
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item, f"{key}[]") for item in node.value]
        if isinstance(node, yaml.MappingNode):
            return self.mapping(node, key)
        return node.value if getattr(node, "style", None) else scalar(node.value, key)

    def mapping(self, node: yaml.MappingNode, parent: str) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        lines: dict[str, int] = {}
        for name_node, value_node in node.value:
            name, place = name_node.value, self.place(name_node)
            if not isinstance(name, str):
                raise InputError(f"{place}: a key must be a word. Write `key: value`.")
            if name == "<<":
                bases = self.value(value_node, parent)
                for base in bases if isinstance(bases, list) else [bases]:
                    if not isinstance(base, dict):
                        raise InputError(f"{place}: << must merge a mapping.")
                    merged = base | merged
                continue
            key = f"{parent}.{name}" if parent else name
            if name in lines:
                raise InputError(f"{place}: {key} is already set on line {lines[name]}. Keep one.")
            lines[name], self.places[key] = name_node.start_mark.line + 1, place
            if value_node.value != "" or not isinstance(self.earlier(key), dict):
                own[name] = self.value(value_node, key)
        return merged | own


def _explain(error: yaml.MarkedYAMLError, text: str, source: str) -> str:
    mark = error.problem_mark or error.context_mark
    number, lines = mark.line if mark else 0, text.split("\n")
    line = lines[min(number, len(lines) - 1)]
    if line.startswith("```"):
        return f"{source}, line {number + 1}: ``` is Markdown, not YAML. Remove the line."
    if "\t" in line:
        return f"{source}, line {number + 1}: YAML does not allow a tab here. Use spaces."
    start = ""
    if error.context_mark and error.context_mark.line != number:
        start = f" ({error.context} from line {error.context_mark.line + 1})"
    return (
        f"{source}, line {number + 1}: {error.problem}{start}. Check the indentation, the "
        "brackets and the space after each colon; put a Windows path in single quotes."
    )
