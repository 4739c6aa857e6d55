import gc
import json
import os
import tempfile
from pathlib import Path

# Test problems are small: threads only fight with MPI ranks and with each other.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
# MPICH's waiting ranks otherwise spin, which is very slow with more ranks than cores.
for variable in ("MPIR_CVAR_ENABLE_HEAVY_YIELD", "MPIR_CVAR_POLLS_BEFORE_YIELD"):
    os.environ.setdefault(variable, "1")

import npsolver_fenics  # noqa: E402, F401  (loads MPI before any test imports DOLFINx)


def pytest_configure(config):
    # Workers share FFCx's cache, and one waits while another compiles the same form. DOLFINx's
    # limit of 10 s is too short for that on busy cores. A file also reaches the ranks of a test.
    settings = tempfile.TemporaryDirectory()
    config.add_cleanup(settings.cleanup)
    options = Path(settings.name, "dolfinx", "dolfinx_jit_options.json")
    options.parent.mkdir()
    options.write_text(json.dumps({"timeout": 90}))
    os.environ["XDG_CONFIG_HOME"] = settings.name


def pytest_collection_finish():
    # Every full collection would otherwise walk through all of torch's and numba's modules.
    gc.freeze()
