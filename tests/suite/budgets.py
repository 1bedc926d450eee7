"""Smaller budgets for the searches that precede and follow a fit, which ``max_iter`` does not limit.

Every stage still runs. They are for tests of what a fit preserves or obeys, and not of how good its result is.
"""


def two_folds(monkeypatch):
    """TAAG's calibration fits the first two of its ten folds, or one from 20 rows up."""
    monkeypatch.setattr("gpyx.models.additive.calibration._ENOUGH_HELD_OUT", 2)


def short_starts(monkeypatch):
    """That, and few candidates and iterations for each search. A scan keeps the two ends of its range."""
    two_folds(monkeypatch)
    _set(
        monkeypatch,
        {
            "starts._FACTORS": (1.0, 3.0, 1 / 100),
            "optima._LAST_STEPS": 3,
            "pilot._ITERATIONS": 2,
            "networks.base._BOUNDING_ITERATIONS": 6,
            "additive.objectives._STAGE_ITERATIONS": 2,
            "additive.algorithms._MAX_ROUNDS": 2,
            "additive.algorithms._SCAN_STEPS": 2,
            "additive.algorithms._SPLINE_STEPS": 3,
            "classes.model._CALIBRATION_ITERATIONS": 3,
            "sswim.schedule._CALIBRATION_ITERATIONS": 2,
            "sswim.schedule._FINAL_ITERATIONS": 3,
        },
    )


def shortest_starts(monkeypatch):
    """The least that runs each search, for tests that only compare two fits or run one."""
    short_starts(monkeypatch)
    _set(
        monkeypatch,
        {
            "starts._FACTORS": (1.0, 1 / 3),
            "optima._LEAST_GAIN": 2.0,
            "pilot._ITERATIONS": 1,
            "networks.base._BOUNDING_ITERATIONS": 2,
            "additive.calibration._ENOUGH_HELD_OUT": 1,
            "additive.objectives._STAGE_ITERATIONS": 1,
            "additive.algorithms._MAX_ROUNDS": 1,
            "additive.algorithms._POWERS": (1.0, 0.0),
        },
    )


def _set(monkeypatch, budgets):
    for name, value in budgets.items():
        monkeypatch.setattr(f"gpyx.models.{name}", value)
