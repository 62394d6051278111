"""Moving values to devices, some of which have no float64 and some of which must not be awaited."""

import itertools

import torch
from torch import Tensor

from torchsplit._support.modes import may_wait, readable

_MAX_WRITTEN = 1024  # entries that are written one run at a time, where a copy would wait


def has_double(device: torch.device) -> bool:
    """Say whether a device computes in float64. Apple's MPS does not."""
    if device.type in ("cpu", "cuda", "meta"):
        return True
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def widened(x: Tensor) -> Tensor:
    """Return a tensor in double precision, on the CPU if its own device has none."""
    x = x if has_double(x.device) else x.cpu()
    return x.to(torch.complex128 if x.is_complex() else torch.float64)


def moved(value: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Return `value.to(device, dtype)`."""
    if value.device == device:
        return value.to(dtype)
    if not has_double(value.device):
        return value.to(device).to(dtype)
    few = 0 < value.numel() <= (1 if may_wait(device) else _MAX_WRITTEN)
    if few and value.is_cpu and not value.requires_grad and readable(value):
        return _written(value, device, dtype)
    return value.to(device, dtype) if has_double(device) else value.to(dtype).to(device)


def _written(value: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Pass the numbers as arguments of kernels, which neither wait nor point to the host."""
    runs = [
        torch.full((len(list(run)),), number, dtype=dtype, device=device)
        for number, run in itertools.groupby(value.to(dtype).flatten().tolist())
    ]
    return (torch.cat(runs) if len(runs) > 1 else runs[0]).reshape(value.shape)
