"""How finely a device's matrix products are rounded, from which the algebra tells when float32 is too coarse."""

import torch
from torch import Tensor

_REDUCED = {"tf32": 2.0**-10, "bf16": 2.0**-7}


def product_rounding(dtype: torch.dtype, device: torch.device) -> float:
    """The machine epsilon of products in ``dtype``. PyTorch can be set to round their float32 factors further."""
    if dtype != torch.float32:
        return torch.finfo(dtype).eps
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    mode = getattr(getattr(backend, "matmul", None), "fp32_precision", None)
    if mode is None:  # before PyTorch 2.9 there is one setting for all devices
        modes = {"high": "tf32", "medium": "tf32" if device.type == "cuda" else "bf16"}
        mode = modes.get(torch.get_float32_matmul_precision(), "ieee")
    return _REDUCED.get(mode, torch.finfo(dtype).eps)


def rounded(matrix: Tensor, dtype: torch.dtype) -> Tensor:
    """``matrix`` in ``dtype``, without entries so small that a CPU's products would meet slow subnormal numbers."""
    return torch.nn.functional.hardshrink(matrix, torch.finfo(dtype).tiny ** 0.5).to(dtype)
