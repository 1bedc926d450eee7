"""``GP`` and the named models."""

from .additive import TAAG, TAG
from .btg import BTG
from .gp import GP
from .inducing import InducingGP
from .networks import SSGP, MarginalizedNetwork, NetworkMixture
from .sswim import SSWIM

__all__ = ["BTG", "GP", "SSGP", "SSWIM", "TAAG", "TAG", "InducingGP", "MarginalizedNetwork", "NetworkMixture"]
