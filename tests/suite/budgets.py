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
