"""The `report` command."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from antn_lightning.errors import InputError
from antn_lightning.progress import log
from antn_lightning.report.folder import write_files
from antn_lightning.report.labels import notice
from antn_lightning.report.page import report_files
from antn_lightning.report.runs import find_runs, is_run


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. Use report RUN [RUN ...] [--output DIR].")


def run(args: Sequence[str]) -> None:
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("runs", nargs="+", type=_path, metavar="RUN")
    parser.add_argument("--output", type=_path)
    options = parser.parse_intermixed_args(args)
    runs, first = find_runs(options.runs), options.runs[0]
    output = options.output or (first if len(runs) == 1 and is_run(first) else Path()) / "report"
    for found in runs:
        if text := notice(found):
            log.warning(f"{found.name}: {text}")
    write_files(output, report_files(runs))
    print(f"written to {output / 'report.html'}")


def _path(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(os.path.expanduser(text))
