"""A `fit` in a process and a folder of its own, as one part of a longer command."""

import subprocess
import sys
from pathlib import Path
from typing import Any

import yaml

from antn_lightning import signals
from antn_lightning.errors import Interrupted
from antn_lightning.files import write_atomically
from antn_lightning.progress import log


def fit_apart(folder: Path, config: dict[str, Any], command: str) -> int:
    """Run the config in a folder inside that of the command, and return the exit status."""
    signals.safe_point()
    path = folder.with_name("rung.yaml")
    write_atomically(path, yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
    words = [sys.executable, "-m", "antn_lightning", "fit", "--config", str(path)]
    words.append(f"--trainer.default_root_dir={folder}")
    # In a session of its own, so that Ctrl-C reaches it once: through us.
    with subprocess.Popen(words, stdout=sys.__stderr__, start_new_session=True) as process:
        try:
            status = process.wait()
        except Interrupted as stop:
            if sys.platform != "win32":  # there the console has sent it to both
                process.send_signal(stop.number)
            process.wait()
            log.info(
                f"to continue the whole {command}, use --trainer.default_root_dir={folder.parent}"
            )
            raise
    path.unlink()
    return status
