"""Models with one hidden layer whose output weights are integrated out: the sparse spectrum GP, and networks."""

from .mixture import NetworkMixture
from .network import MarginalizedNetwork
from .ssgp import SSGP

__all__ = ["SSGP", "MarginalizedNetwork", "NetworkMixture"]
