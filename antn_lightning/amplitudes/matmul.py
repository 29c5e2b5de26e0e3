"""Matrix products, through the fastest library at hand.

On a CPU PyTorch gives products to MKL and convolutions to oneDNN. MKL is the faster on Intel's
processors and the slower on AMD's, so there a large product is written as a convolution. oneDNN
compiles a kernel for each new shape, which is why only batches that are a multiple of
`BATCH_MULTIPLE` take that way. The maker decides, not a timing, so that rounding is repeatable.
"""

import platform
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import conv2d

BATCH_MULTIPLE = 16
_LEAST_MULTIPLICATIONS = 2**21

# PyTorch gives batched outer products on a GPU to Triton, which needs a C compiler at first use.
# Backward passes and batches of one make such products anywhere, so all go to cuBLAS instead.
torch.backends.python_native.triton.disable()  # type: ignore[attr-defined]


def _is_amd() -> bool:
    try:
        return b"AuthenticAMD" in Path("/proc/cpuinfo").read_bytes()
    except OSError:
        return "AuthenticAMD" in platform.processor()


_PREFER_ONEDNN = torch.backends.mkldnn.is_available() and _is_amd()


def suits_convolution(x: Tensor, batch: int, outputs: int) -> bool:
    """Tell whether to take each row of x to this many outputs by a convolution."""
    return (
        batch % BATCH_MULTIPLE == 0
        and x.numel() * outputs >= _LEAST_MULTIPLICATIONS
        and _PREFER_ONEDNN
        and x.is_cpu
        and x.dtype != torch.float64
        and not torch.is_grad_enabled()
    )


def convolution(x: Tensor, kernel: Tensor, bias: Tensor | None = None, dilation: int = 2) -> Tensor:
    """Convolve x, (length, batch, in), along its length with a centred (taps, in, out) kernel.

    A dilation does nothing to a single tap, but keeps PyTorch from handing it back to MKL.
    """
    image = x[None].permute(0, 3, 1, 2)
    weight = kernel.permute(2, 1, 0)[..., None].contiguous(memory_format=torch.channels_last)
    padding = len(kernel) // 2 * dilation
    return conv2d(image, weight, bias, 1, (padding, 0), (dilation, 1))[0].permute(1, 2, 0)


def affine(bias: Tensor | None, x: Tensor, weight: Tensor) -> Tensor:
    """Return bias + x @ weight, for x of shape (length, batch, in)."""
    if suits_convolution(x, x.shape[1], weight.shape[1]):
        return convolution(x, weight[None], bias)
    if bias is None:
        return x @ weight
    return torch.addmm(bias, x.flatten(0, 1), weight).view(*x.shape[:2], -1)


def add_product(total: Tensor, x: Tensor, weight: Tensor) -> Tensor:
    """Add x @ weight to total, in place."""
    if suits_convolution(x, x.shape[1], weight.shape[1]):
        return total.add_(convolution(x, weight[None]))
    total.flatten(0, 1).addmm_(x.flatten(0, 1), weight)
    return total
