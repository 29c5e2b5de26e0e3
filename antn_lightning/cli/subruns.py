"""A `fit` in a folder of its own, as one part of a longer command."""

import gc
import os
import subprocess
import sys
import time
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import yaml

from antn_lightning import signals
from antn_lightning.cli.fit import fit
from antn_lightning.cli.output import print_result
from antn_lightning.cli.request import Request
from antn_lightning.errors import Interrupted
from antn_lightning.files import write_atomically
from antn_lightning.launch import PARENT
from antn_lightning.progress import command_began, log


def fit_apart(folder: Path, config: dict[str, Any], command: str) -> int:
    """Run the config in a process of its own, and return the exit status."""
    signals.safe_point()
    path = folder.with_name("rung.yaml")
    write_atomically(path, yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
    words = [sys.executable, "-m", "antn_lightning", "fit", "--config", str(path)]
    words.append(f"--trainer.default_root_dir={folder}")
    environment = os.environ | {PARENT: str(os.getpid())}
    # In a session of its own, so that Ctrl-C reaches it once: through us.
    with subprocess.Popen(
        words, stdout=sys.__stderr__, start_new_session=True, env=environment
    ) as process:
        try:
            status = process.wait()
        except Interrupted as stop:
            if sys.platform != "win32":  # there the console has sent it to both
                process.send_signal(stop.number)
            process.wait()
            _say_how_to_continue(folder, command)
            raise
    path.unlink()
    return status


def fit_here(folder: Path, config: dict[str, Any], command: str, seconds_gone: float) -> None:
    """Run the config on one device in this process, with so many seconds of its budget gone."""
    signals.safe_point()
    request = Request(config)
    request.set("trainer.default_root_dir", str(folder))
    clock = command_began.set(time.monotonic() - seconds_gone)
    try:
        with redirect_stdout(sys.stderr):
            fit(request, print_result)
    except Interrupted:
        _say_how_to_continue(folder, command)
        raise
    finally:
        command_began.reset(clock)
        gc.collect()  # A module and its Trainer refer to each other, and hold the state.


def _say_how_to_continue(folder: Path, command: str) -> None:
    log.info(f"to continue the whole {command}, use --trainer.default_root_dir={folder.parent}")
