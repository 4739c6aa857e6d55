"""The surrogate beside tuned classical solvers, at equal error."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from npsolver_fenics.bench.cases import BUILT_IN, Workload, built_in, varied
    from npsolver_fenics.bench.coefficients import compare_coefficients
    from npsolver_fenics.bench.elasticity import compare_elasticity
    from npsolver_fenics.bench.finite_volumes import compare_finite_volumes
    from npsolver_fenics.bench.peers import Peer
    from npsolver_fenics.bench.sensors import compare_sensors
    from npsolver_fenics.bench.settings import missing_peers
    from npsolver_fenics.bench.sources import compare
    from npsolver_fenics.bench.time_loop import compare_time_loops
    from npsolver_fenics.bench.tuning import fastest_peer
    from npsolver_fenics.bench.whole_programs import compare_program

__all__ = [
    "BUILT_IN",
    "Peer",
    "Workload",
    "built_in",
    "compare",
    "compare_coefficients",
    "compare_elasticity",
    "compare_finite_volumes",
    "compare_program",
    "compare_sensors",
    "compare_time_loops",
    "fastest_peer",
    "missing_peers",
    "varied",
]

# Names load on first use: a whole program must not find torch loaded before its clock starts.
_HOMES = {
    "BUILT_IN": "cases",
    "Peer": "peers",
    "Workload": "cases",
    "built_in": "cases",
    "compare": "sources",
    "compare_coefficients": "coefficients",
    "compare_elasticity": "elasticity",
    "compare_finite_volumes": "finite_volumes",
    "compare_program": "whole_programs",
    "compare_sensors": "sensors",
    "compare_time_loops": "time_loop",
    "fastest_peer": "tuning",
    "missing_peers": "settings",
    "varied": "cases",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
