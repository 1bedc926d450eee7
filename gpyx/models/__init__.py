"""The models: :class:`GP`, and the named families, which choose its parts, starting values and schedule.

A family is one file or folder here, and its export below and in ``gpyx/__init__.py``. Families build on ``base``,
``gp`` and the helpers beside them, and never import each other.
"""

from .additive import TAAG, TAG
from .btg import BTG
from .classes import LeastSquaresClassifier
from .gp import GP
from .inducing import InducingGP
from .multitask import MultitaskGP
from .networks import SSGP, MarginalizedNetwork, NetworkMixture
from .sswim import SSWIM
from .vecchia import VecchiaGP

__all__ = [
    "BTG",
    "GP",
    "SSGP",
    "SSWIM",
    "TAAG",
    "TAG",
    "InducingGP",
    "LeastSquaresClassifier",
    "MarginalizedNetwork",
    "MultitaskGP",
    "NetworkMixture",
    "VecchiaGP",
]
