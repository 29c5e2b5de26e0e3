"""Measurement shots in Pauli bases, from any of the files that hold them."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from antn_lightning.errors import InputError
from antn_lightning.formats import shot_rows
from antn_lightning.formats.shot_counts import count_groups, from_counts, usual_order
from antn_lightning.formats.shot_table import from_table
from antn_lightning.formats.text import MAX_MODEL_BYTES, plain, read_text
from antn_lightning.limits import MAX_SAMPLES
from antn_lightning.progress import log

AXES = "ZXY"
BIT_ORDERS = ("first_is_left", "first_is_right")


class Shots(NamedTuple):
    """Rows of shots, with site 0 first.

    Attributes:
        axes: (rows, sites) int8, each an index into `AXES`.
        outcomes: (rows, sites) int8, with 0 for the eigenvalue +1.
        counts: (rows,) int64.
    """

    axes: np.ndarray
    outcomes: np.ndarray
    counts: np.ndarray


def read_shots(
    path: str | Path, bases_path: str | Path | None = None, bit_order: str | None = None
) -> Shots:
    """Return the distinct shots of a file in ascending order, so its form makes no difference.

    bases_path holds the bases of a file of samples. bit_order is one of `BIT_ORDERS`, and says at
    which end of both a basis and an outcome qubit 0 is. None takes what is usual for the form.
    """
    text, source = _text(path), str(path)
    groups = count_groups(text, source)
    form = shot_rows.form_of(text) if groups is None else "counts"
    if form == "bases" or bases_path is not None and form != "samples":
        raise InputError(
            f"{source} holds {'bases alone' if form == 'bases' else 'no rows of 0 and 1 alone'}. "
            "Give the samples as target.path and their bases as target.bases_path, or a file "
            "that has both as target.path, with target.bases_path set to null."
        )
    if bit_order is not None:
        reason = "as target.bit_order says"
    else:
        bit_order, reason = usual_order(groups, source) if groups else ("first_is_left", "as usual")
        reason += ". target.bit_order changes that"
    step = -1 if bit_order == "first_is_right" else 1
    rows: Iterable[tuple[str, str, int]]
    if groups is not None:
        rows = from_counts(groups, source)
    elif form == "shadow":
        rows = shot_rows.from_shadow(text, source, step)
    elif form == "samples":
        bases = None if bases_path is None else (_text(bases_path), str(bases_path))
        rows = shot_rows.from_samples(text, source, step, bases)
    else:
        rows = from_table(text, source)
    totals: dict[str, int] = {}
    for basis, outcome, count in rows:
        if count:
            key = basis[::step].upper() + outcome[::step]
            totals[key] = totals.get(key, 0) + count
    if not 0 < sum(totals.values()) <= MAX_SAMPLES:
        raise InputError(f"{source} must hold from 1 to {MAX_SAMPLES:,} shots. Check its counts.")
    log.info(f"{source} is read with qubit 0 on the {'left' if step > 0 else 'right'}, {reason}.")
    keys = sorted(totals)
    codes = "".join(keys).translate(str.maketrans(AXES + "01", "\0\1\2\0\1")).encode()
    axes, outcomes = np.hsplit(np.frombuffer(codes, np.int8).reshape(len(keys), -1), 2)
    return Shots(axes.copy(), outcomes.copy(), np.array([totals[key] for key in keys]))


def shots_table(axes: np.ndarray, outcomes: np.ndarray) -> str:
    """Return the table that `read_shots` reads, with equal shots in one row."""
    letters = np.frombuffer(AXES.encode(), np.uint8)[axes]
    cells = [letters, np.full((len(axes), 1), ord(",")), outcomes + ord("0")]
    lines = np.hstack([cell.astype(np.uint8) for cell in cells]).view(f"S{2 * axes.shape[1] + 1}")
    rows = zip(*np.unique(lines, return_counts=True), strict=True)
    return "basis,outcome,count\n" + "".join(f"{row.decode()},{count}\n" for row, count in rows)


def _text(path: str | Path) -> str:
    return plain(read_text(path, MAX_MODEL_BYTES))
