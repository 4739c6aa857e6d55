"""The package's own exception and warning. Bad input raises built-in types."""

import sys
import warnings
from pathlib import Path


class ConvergenceError(RuntimeError):
    """A solve stopped before it reached its tolerance."""


class AccuracyWarning(UserWarning):
    """A result is probably too far from the right one: a prediction, an outflow or a source."""


def warn_of_accuracy(message: str) -> None:
    """Issue an `AccuracyWarning` at the line that called into this package."""
    warn(message, AccuracyWarning)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line that called into this package, even if torch lies between."""
    files = [__file__, *([sys.modules["torch"].__file__] if "torch" in sys.modules else [])]
    folders = tuple(str(Path(str(file)).parent) for file in files)
    warnings.warn(message, category, skip_file_prefixes=folders)
