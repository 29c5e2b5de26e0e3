"""Settings of the process that accuracy and speed depend on."""

import ctypes
import platform

import torch

from antn_lightning.training.trainer.neighbours import make_room_when_busy

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def prepare_process() -> None:
    """Turn TF32 off, let glibc keep freed memory, and watch for busy neighbours.

    TF32 keeps 10 bits, too few for ratios of amplitudes. glibc otherwise hands each large
    temporary back to the kernel, and the next one pays for its page faults again.
    """
    torch.set_float32_matmul_precision("highest")
    torch.backends.cudnn.allow_tf32 = False
    make_room_when_busy()
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 2**30)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**30)
