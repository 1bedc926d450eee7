"""Classification by regression, for any number of classes and of rows."""

from .model import LeastSquaresClassifier

__all__ = ["LeastSquaresClassifier"]
