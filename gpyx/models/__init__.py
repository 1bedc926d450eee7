"""``GP`` and the named models."""

from .additive import TAAG, TAG
from .btg import BTG
from .gp import GP
from .inducing import InducingGP
from .mixture import NetworkMixture
from .network import MarginalizedNetwork
from .ssgp import SSGP
from .sswim import SSWIM

__all__ = ["BTG", "GP", "SSGP", "SSWIM", "TAAG", "TAG", "InducingGP", "MarginalizedNetwork", "NetworkMixture"]
