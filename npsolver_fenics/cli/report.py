"""Print a command's findings, as a table or as one JSON object."""

import json
import math
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from typing import Any


def print_table(rows: Iterable[tuple[str, object]]) -> None:
    """Print labels and values in two columns."""
    rows = list(rows)
    width = max(len(label) for label, _ in rows)
    print("\n".join(f"{label:<{width}}  {value}" for label, value in rows))


def print_json(report: Mapping[str, Any]) -> None:
    """Print strict JSON on one line: a number that is not finite becomes null."""
    print(json.dumps(_finite(report)))


def duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def percent(fraction: float) -> str:
    return f"{100 * fraction:.3g}%"


@contextmanager
def stdout_kept_clear() -> Iterator[None]:
    """Send whatever the block prints to standard error, PETSc's and gmsh's output included."""
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(original, 1)
        os.close(original)


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
