""":class:`VecchiaKernel`, the distance in which it finds neighbours, and its predictions in GPyTorch's ``ExactGP``."""

from .kernel import NO_BATCHES, VecchiaKernel

__all__ = ["NO_BATCHES", "VecchiaKernel"]
