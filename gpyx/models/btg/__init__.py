"""The Bayesian transformed GP."""

from .model import BTG

__all__ = ["BTG"]
