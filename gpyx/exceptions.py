"""The warnings and errors that gpyx adds to Python's own."""


class GpyxWarning(UserWarning):
    """Base of every warning from gpyx, so that one filter covers them all."""


class JitterWarning(GpyxWarning):
    """A matrix could be factorised only after a small number was added to its diagonal."""


class ConvergenceWarning(GpyxWarning):
    """An iteration stopped before it converged."""


class PrecisionWarning(GpyxWarning):
    """Rounding in float32 would have spoiled a result, so its products were taken in float64."""


class NumericalError(RuntimeError):
    """The current parameters give no finite answer. ``fit`` rejects a step that raises it."""
