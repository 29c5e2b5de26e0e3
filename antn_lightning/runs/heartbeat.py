"""Ending every rank when one dies.

gloo raises an error when a peer is gone, but NCCL waits in its collective until the timeout, and
a rank whose peers wait there can hang again while it shuts NCCL down. So each rank holds a plain
connection to the first one. The system closes it however a process ends, and it cannot mistake
a slow rank for a dead one.
"""

import atexit
import os
import socket
import sys
import threading
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any, NoReturn

from lightning.pytorch import Callback, Trainer

from antn_lightning.progress import log

_CONNECT_SECONDS = 20.0
# For a rank to meet the failure itself, and report it in its own way.
_GRACE_SECONDS = 10.0


def lost_contact(rank: int) -> str:
    return (
        f"rank {rank} lost contact with another, whose own error says why. If it has none, the "
        "system may have killed it for its memory. The last checkpoint is intact."
    )


class Heartbeat(Callback):
    """End this process soon after another rank ends without `part`."""

    def __init__(self) -> None:
        self._lines: list[socket.socket] | None = None
        self._is_over = threading.Event()

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if trainer.world_size > 1 and self._lines is None:
            self._lines = []
            try:
                self._connect(trainer, self._lines)
            except OSError as error:
                log.warning(
                    f"the ranks cannot watch each other ({error}). If one dies, the others wait "
                    "for the launcher or for the timeout of the process group."
                )
            args = self._lines.copy(), trainer.global_rank
            threading.Thread(target=self._watch, args=args, daemon=True).start()

    def before_stages(self, trainer: Trainer, pl_module: Any) -> None:
        self.setup(trainer, pl_module, "fit")

    def part(self) -> None:
        """Tell the others that this rank's end is no failure."""
        self._is_over.set()
        for line in self._lines or ():
            with line, suppress(OSError):
                line.sendall(b".")
                line.shutdown(socket.SHUT_WR)

    def fail(self, status: int) -> None:
        """Let this rank report its error, and then end without waiting for any other."""
        self._is_over.set()
        atexit.register(_leave, status, self._lines)  # it runs before Lightning's shutdown of NCCL

    def _connect(self, trainer: Trainer, lines: list[socket.socket]) -> None:
        strategy: Any = trainer.strategy
        host = "127.0.0.1" if trainer.num_nodes == 1 else ""
        if not trainer.is_global_zero:
            address = host or strategy.cluster_environment.main_address, strategy.broadcast(0)
            lines.append(socket.create_connection(address, _CONNECT_SECONDS))
            return
        with socket.create_server((host, 0), backlog=trainer.world_size) as server:
            server.settimeout(_CONNECT_SECONDS)
            strategy.broadcast(server.getsockname()[1])
            lines.extend(server.accept()[0] for _ in range(trainer.world_size - 1))

    def _watch(self, lines: list[Any], rank: int) -> None:
        with suppress(OSError, ValueError):  # a reset connection, or one that `part` has closed
            while lines and (line := wait(lines)[0]).recv(1):  # type: ignore[union-attr, call-arg]
                lines.remove(line)
        if lines and not self._is_over.wait(_GRACE_SECONDS):
            print(f"error: {lost_contact(rank)}", file=sys.stderr)
            _leave(1)


def _leave(status: int, *open_until_then: object) -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
    os._exit(status)
