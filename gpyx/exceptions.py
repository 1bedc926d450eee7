"""The warnings and errors that gpyx adds to Python's own."""


class GpyxWarning(UserWarning):
    """The base of every warning from gpyx, so that one ``warnings`` filter covers them all."""


class JitterWarning(GpyxWarning):
    """A covariance matrix could be factorised only after a small number, the jitter, was added to its diagonal.

    Inputs that nearly repeat, with almost no noise, are the usual cause, and allowing more noise is the cure.
    """


class ConvergenceWarning(GpyxWarning):
    """An iteration stopped before it converged: a fit, EP, Laplace's method, a search for knots or BTG's quadrature.

    The best result found is used, and the message says what to change.
    """


class PrecisionWarning(GpyxWarning):
    """Rounding in float32 would have spoiled a result, so its matrix products were taken again in float64.

    The result is sound, but took longer. It happens on many rows with little noise.
    """


class NumericalError(RuntimeError):
    """The model's present parameters give no finite answer.

    It is raised in place of returning NaN. ``fit`` catches it, and rejects the step that led there.
    """
