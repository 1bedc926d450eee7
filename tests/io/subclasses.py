"""Subclasses as users write them: with attributes of every kind that a file holds, and a loss of their own."""

import gpytorch
import torch

import gpyx

from .tools import data

PLAIN = {
    "tag": "first run",
    "family": "ridge",
    "members": ["a", "b"],
    "_settings": {"depth": 2, "sizes": (3, 4)},
    "_components": 3,
    "_observation": "daily",
    "_latent_noise": 0.25,
    "_make_kernel": None,
    "_initialize": False,
    "_optimize": True,
    "_write_record": False,
    "_read_record": "never",
}
"""Names that gpyx could come to want for itself. They are the user's for good."""


class Penalized:
    """A mixin that tempers the evidence and penalises a layer and a parameter of its own."""

    def __init__(self, x, y, **options):
        super().__init__(x, y, **options)
        for name, value in PLAIN.items():
            if not hasattr(self, name) or name.startswith("_"):  # a mixture has members already
                setattr(self, name, value)
        self.temperature = torch.tensor(0.9, dtype=torch.float64)
        self.head = gpytorch.means.LinearMean(2).double()
        self.register_buffer("anchors", torch.tensor([[0.5, 1.0], [2.0, 0.1]], dtype=torch.float64))
        self.register_parameter("strength", torch.nn.Parameter(torch.tensor(0.7, dtype=torch.float64)))

    def log_evidence(self):
        return self.temperature * super().log_evidence()

    def loss(self):
        return super().loss() + self.head(self.anchors).square().sum() + (self.strength - 2).square()


class PenalizedGP(Penalized, gpyx.GP):
    pass


class PenalizedSSGP(Penalized, gpyx.SSGP):
    pass


class PenalizedMixture(Penalized, gpyx.NetworkMixture):
    pass


class PenalizedBTG(Penalized, gpyx.BTG):
    pass


SUBCLASSES = {
    "gp": (PenalizedGP, {}),
    "ssgp": (PenalizedSSGP, {"num_frequencies": 4}),
    "mixture": (PenalizedMixture, {"num_networks": 2, "num_units": 3}),
    "btg": (PenalizedBTG, {"num_nodes": 8}),
}


def build(name):
    cls, options = SUBCLASSES[name]
    return cls(*data(20), seed=0, **options)
