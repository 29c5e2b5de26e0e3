"""The folder that holds one run. Only the first rank writes to it, and it overwrites nothing."""

import errno
import itertools
import json
import math
import secrets
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import filelock
import yaml

from antn_lightning.checkpoint import LAST, PREVIOUS, differences, find_checkpoint
from antn_lightning.errors import InputError
from antn_lightning.files import write_atomically, writing
from antn_lightning.formats import FORMAT_VERSION
from antn_lightning.formats.records import read_json
from antn_lightning.progress import log
from antn_lightning.runs.metrics_file import MetricsFile

# How filesystems say that they have no locks: NFS without its daemon, and last Cray's DVS.
_NO_LOCKS = (errno.ENOLCK, errno.EOPNOTSUPP, 524)


class RunFolder:
    """run.json, config.yaml, metrics.csv, checkpoints/ and result.json.

    Attributes:
        run_id: Names the run in W&B, across restarts.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.metrics = path, MetricsFile(path)
        self.run_id = secrets.token_hex(6)
        self._lock: filelock.BaseFileLock | None = None

    @classmethod
    def fresh(cls, parent: Path, name: str) -> "RunFolder":
        """Make a folder that no other run has."""
        for number in itertools.count(1):
            path = parent / (name if number == 1 else f"{name}-{number}")
            with writing(path), suppress(FileExistsError):
                path.mkdir(parents=True)
                break
        return cls(path)

    def lock(self) -> None:
        """Keep other runs out. The system frees the lock when the process ends, however it ends."""
        if self.path.is_file():
            raise InputError(f"{self.path} is a file. Give trainer.default_root_dir a folder.")
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
        with writing(path := self.path / ".lock"):
            self._lock = filelock.FileLock(path, timeout=0)
            try:
                self._lock.acquire()
            except filelock.Timeout:
                raise InputError(
                    f"another run is writing to {self.path}. Wait for it, or choose another "
                    f"trainer.default_root_dir. If there is none, delete {path}."
                ) from None
            except OSError as error:
                if error.errno not in _NO_LOCKS:
                    raise
                log.warning(
                    f"the filesystem of {self.path} has no locks, so nothing keeps a second run "
                    "out. Start only one in this folder."
                )

    def unlock(self) -> None:
        if self._lock is not None:
            self.metrics.restore()
            self._lock.release()

    @property
    def has_checkpoint(self) -> bool:
        return (self.path / LAST).exists() or (self.path / PREVIOUS).exists()

    @property
    def has_result(self) -> bool:
        return (self.path / "result.json").exists()

    def claim(self, identity: dict[str, Any]) -> None:
        """Make the folder this run's, or refuse if it holds the work of another."""
        record = self.path / "run.json"
        saved = read_json(record) if record.exists() else None
        if saved is not None and (self.has_checkpoint or self.has_result):
            self._require_same(saved, identity)
            self.run_id = saved["run_id"]
        else:
            if self.has_checkpoint:
                self._require_same(find_checkpoint(self.path)[1]["antn"], identity)
            self.write_json(
                "run.json", {"format_version": FORMAT_VERSION, "run_id": self.run_id} | identity
            )
        for leftover in (*self.path.glob(".*.partial"), *self.path.glob("checkpoints/.*.partial")):
            leftover.unlink()
        self.metrics.restore()

    def _require_same(self, saved: dict[str, Any], identity: dict[str, Any]) -> None:
        if changed := differences(saved, identity):
            raise InputError(
                f"{self.path} holds another run: {'; '.join(changed)}. Choose another "
                "trainer.default_root_dir, and to start from its network add transfer.source."
            )

    def set_aside(self, name: str | Path) -> None:
        """Rename a file such as result.json to the first free result.1.json, result.2.json, ..."""
        path = self.path / name
        if path.exists():
            with writing(path):
                path.rename(self.free_name(name))

    def free_name(self, name: str | Path) -> Path:
        path = self.path / name
        names = (path.with_suffix(f".{number}{path.suffix}") for number in itertools.count(1))
        return next(candidate for candidate in names if not candidate.exists())

    def saved_result(self, settings: Mapping[str, Any]) -> dict[str, Any] | None:
        """Return the result if config.yaml has these settings, or its release lacked their keys."""
        try:
            earlier = yaml.safe_load((self.path / "config.yaml").read_bytes())
        except (OSError, yaml.YAMLError):
            return None
        is_saved = self.has_result and not differences(earlier, settings)
        return read_json(self.path / "result.json") if is_saved else None

    def write_config(self, text: str) -> None:
        """Write config.yaml. An earlier one that differs is kept, and the changes are named."""
        path = self.path / "config.yaml"
        if path.exists() and path.read_bytes() == text.encode():
            return
        if path.exists():
            log.info(f"the settings changed; the earlier ones are in {self.free_name(path.name)}")
            with suppress(yaml.YAMLError):
                earlier = yaml.safe_load(path.read_bytes())
                for change in differences(earlier, yaml.safe_load(text)):
                    log.info(f"  {change}")
        self.set_aside(path.name)
        write_atomically(path, text)

    def write_json(self, name: str | Path, content: Mapping[str, Any]) -> None:
        """Write one key on each line. JSON has no NaN, so it becomes null."""
        lines = [f"  {json.dumps(key)}: {json.dumps(_finite(v))}" for key, v in content.items()]
        write_atomically(self.path / name, "{\n" + ",\n".join(lines) + "\n}\n")

    def start_metrics(self, columns: Sequence[str], step: int) -> None:
        """Cut metrics.csv back to the step of the checkpoint."""
        header, lines = ",".join(columns) + "\n", self.metrics.lines()
        if lines and (lines[0] != header or (step == 0 and not self.has_checkpoint)):
            write_atomically(self.free_name("metrics.csv"), "".join(lines))
            lines = []
        self.metrics.start(header, lines[1:], step)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
