"""The JSON records of a run folder."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from antn_lightning.errors import InputError
from antn_lightning.formats import require_known_format


def read_json(path: Path) -> dict[str, Any]:
    """Read run.json or result.json."""
    try:
        content = json.loads(path.read_bytes())
        version = int(content["format_version"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged, or was not written by antn_lightning.") from None
    require_known_format(version, path)
    return content


def is_step(row: Mapping[str, str]) -> bool:
    """Tell a row of metrics.csv for an optimiser step from one for a sweep or a stage."""
    return row.get("step_seconds") != "nan"
