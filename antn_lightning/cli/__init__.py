"""The command line: configuration in, clear errors out. PyTorch loads only when a command runs."""

import difflib
import importlib
import signal
import sys
import time
from collections.abc import Sequence

from antn_lightning import __version__
from antn_lightning.cli.manual import COMMANDS, OVERVIEW
from antn_lightning.errors import InputError, Interrupted, RunError, is_out_of_memory
from antn_lightning.progress import command_began
from antn_lightning.signals import handle_stop_signals, interrupt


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
    handlers, clock = handle_stop_signals(interrupt), command_began.set(time.monotonic())
    try:
        if command not in COMMANDS:
            close = difflib.get_close_matches(command, COMMANDS, 1) or list(COMMANDS)
            raise InputError(f"{command} is not a command. Use {' or '.join(close)}, or --help.")
        from antn_lightning.cli.output import set_up_output

        set_up_output()
        importlib.import_module(f"{__name__}.{command}").run(args)
    except (InputError, RunError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        print("error: out of memory. Use a smaller ansatz or data.batch_size.", file=sys.stderr)
        return 1
    except Interrupted as stop:
        print(f"{stop}.", file=sys.stderr)
        return 128 + stop.number
    finally:
        command_began.reset(clock)
        for number, handler in handlers.items():
            signal.signal(number, handler)
    return 0
