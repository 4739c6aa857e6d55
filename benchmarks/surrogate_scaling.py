"""How the surrogate's set-up, time per solve and memory grow from 100,000 to a million cells.

    OMP_NUM_THREADS=1 python benchmarks/surrogate_scaling.py [square|cube]

Each size runs in a process of its own. Memory is what set-up adds to the assembled problem; the
whole process's peak includes the libraries, the mesh and the problem.
"""

import json
import resource
import subprocess
import sys

from mpi4py import MPI


def measure(case, cells):
    import npsolver_fenics as nps
    from npsolver_fenics.bench import built_in, meters

    comm, built = MPI.COMM_WORLD, []
    nps.Surrogate(built_in(case, 5000, sources=1).problem).predict()  # Loads the kernels.
    workload = built_in(case, cells, sources=4)
    workload.source.x.array[:] = workload.sources[0]

    def build():
        built[:] = [nps.Surrogate(workload.problem)]
        built[0].predict()

    def set_up(_):
        built.clear()
        return meters.seconds(comm, build)

    def solve(number):
        workload.source.x.array[:] = workload.sources[(number + 1) % 4]
        return meters.seconds(comm, built[0].predict)

    memory = meters.peak_memory(comm, build)
    return {
        "cells": workload.sources.shape[1],
        "set-up, s": meters.typical(set_up, 3, 30),
        "one solve, ms": 1e3 * meters.typical(solve),
        "memory, MB": memory / 1e6,
        "whole process, MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6,
        "estimated error, %": 100 * built[0].estimate_error(),
    }


def main(case="square", cells=None):
    if cells:
        return print(json.dumps(measure(case, int(cells))))
    small, large = (
        json.loads(subprocess.check_output([sys.executable, __file__, case, size]))
        for size in ("100000", "1000000")
    )
    for key in small:
        print(
            f"{key:20} {small[key]:12,.2f} {large[key]:14,.2f} {large[key] / small[key]:6.1f} times"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
