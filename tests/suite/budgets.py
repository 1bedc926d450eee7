"""Smaller budgets for the searches that precede and follow a fit, which ``max_iter`` does not limit.

Every stage still runs. They are for tests of what a fit preserves or obeys, and not of how good its result is.
"""


def two_folds(monkeypatch):
    """TAAG's calibration fits the first two of its ten folds, or one from 20 rows up."""
    monkeypatch.setattr("gpyx.models.additive.calibration._ENOUGH_HELD_OUT", 2)


def short_starts(monkeypatch):
    """That, and a few iterations for the exact pilot, the bound on the noise, and the starts of TAG and TAAG."""
    two_folds(monkeypatch)
    for name, value in {
        "pilot._ITERATIONS": 3,
        "networks.base._BOUNDING_ITERATIONS": 6,
        "additive.objectives._STAGE_ITERATIONS": 3,
        "additive.algorithms._MAX_ROUNDS": 2,
        "additive.algorithms._SCAN_STEPS": 2,
    }.items():
        monkeypatch.setattr(f"gpyx.models.{name}", value)


def shortest_starts(monkeypatch):
    """That, with two starts for each scan and a step or two for each search."""
    short_starts(monkeypatch)
    for name, value in {
        "starts._FACTORS": (1.0, 1 / 3),
        "optima._LEAST_GAIN": 2.0,
        "pilot._ITERATIONS": 1,
        "networks.base._BOUNDING_ITERATIONS": 2,
        "additive.objectives._STAGE_ITERATIONS": 1,
        "additive.algorithms._MAX_ROUNDS": 1,
        "additive.algorithms._POWERS": (1.0, 0.0),
        "additive.algorithms._SPLINE_STEPS": 2,
        "classes.model._CALIBRATION_ITERATIONS": 2,
    }.items():
        monkeypatch.setattr(f"gpyx.models.{name}", value)
