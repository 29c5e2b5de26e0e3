"""The command line: configuration in, clear errors out. PyTorch loads only when a command runs."""

import argparse
import difflib
import importlib
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from antn_lightning import __version__, signals
from antn_lightning.cli.manual import COMMANDS, OVERVIEW
from antn_lightning.errors import InputError, Interrupted, RunError, is_out_of_memory
from antn_lightning.progress import command_began
from antn_lightning.resources import limit_threads


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Return 0, 2 for bad input, 1 for a failed run, or 128 + a signal's number."""
    command, *args = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if command in ("--version", "-V"):
        print(f"antn_lightning {__version__}")
        return 0
    if command in ("--help", "-h", "help") or (
        command in COMMANDS and {"--help", "-h"} & set(args)
    ):
        print(COMMANDS.get(command) or COMMANDS.get("".join(args), OVERVIEW))
        return 0
    clock = command_began.set(time.monotonic())
    try:
        with signals.listening():
            _run(command, args)
    except (InputError, RunError, OSError, Interrupted) as error:
        print(f"{error}." if isinstance(error, Interrupted) else f"error: {error}", file=sys.stderr)
        return exit_status(error)
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        advice = "Use more memory, or a smaller ansatz.bond_dim, ansatz.width or lattice."
        print(f"error: out of memory. {advice}", file=sys.stderr)
        return 1
    finally:
        command_began.reset(clock)
    return 0


def exit_status(error: BaseException) -> int:
    if isinstance(error, Interrupted):
        return 128 + error.number
    return 2 if isinstance(error, InputError) else 1


class Parser(argparse.ArgumentParser):
    """Plain options, for the commands that take no config."""

    def __init__(self, usage: str) -> None:
        super().__init__(usage=usage, add_help=False, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. Use {self.usage}.")


def path_of(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(os.path.expanduser(text))


def _run(command: str, args: Sequence[str]) -> None:
    if command not in COMMANDS:
        close = difflib.get_close_matches(command, COMMANDS, 1) or list(COMMANDS)
        raise InputError(f"{command} is not a command. Use {' or '.join(close)}, or --help.")
    # On Windows, Intel's Fortran library, which some builds of SciPy load, aborts on Ctrl-C.
    os.environ.setdefault("FOR_DISABLE_CONSOLE_CTRL_HANDLER", "1")
    limit_threads()
    from antn_lightning.cli.output import set_up_output

    set_up_output()
    module = importlib.import_module(f"{__name__}.{command}")
    signals.safe_point()
    module.run(args)
