"""The package's own exception and warning. Bad input raises built-in types."""


class ConvergenceError(RuntimeError):
    """A solve stopped before it reached its tolerance."""


class AccuracyWarning(UserWarning):
    """A prediction of the surrogate is probably too far from the converged solution."""
