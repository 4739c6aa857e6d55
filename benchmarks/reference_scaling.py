"""Read, assemble and solve on 100,000 and on a million unstructured triangles.

    python benchmarks/reference_scaling.py [--repeats N] [--meshes FOLDER]

Each run is a fresh process. It solves a tiny mesh first, so that the times hold neither imports
nor form compilation. Times are CPU seconds, of the fastest run; memory is the process's peak.
"""

import argparse
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

SIZES = (100_000, 1_000_000)


def write_mesh(path, triangles):
    """Mesh the unit square with about that many triangles."""
    import gmsh

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(1, [1, 2, 3, 4], name="wall")
    gmsh.model.addPhysicalGroup(2, [1], name="square")
    for bound in ("Min", "Max"):
        gmsh.option.setNumber(f"Mesh.MeshSize{bound}", (4 / 3**0.5 / triangles) ** 0.5)
    gmsh.model.mesh.generate(2)
    gmsh.write(str(path))
    gmsh.finalize()


def measure(tiny, path):
    """Solve −Δu = 1 with u = 0 on the boundary."""
    import npsolver_fenics as nps

    peaks = []
    for file in (tiny, path):
        clock = [time.process_time()]
        data = nps.read_mesh(file)
        clock.append(time.process_time())
        problem = nps.PoissonProblem(data.mesh, 1.0, bcs=[nps.Dirichlet(data.facets("wall"), 0.0)])
        clock.append(time.process_time())
        u = problem.solve().x.array
        clock.append(time.process_time())
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6)
    return {
        "triangles": len(u),
        "read, s": clock[1] - clock[0],
        "assemble, s": clock[2] - clock[1],
        "solve, s": clock[3] - clock[2],
        "total, s": clock[3] - clock[0],
        "iterations": problem.solver.getIterationNumber(),
        "peak, MB": peaks[1],
        "above start-up, MB": peaks[1] - peaks[0],
        "max u": u.max(),
    }


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=1, help="runs of each size")
    parser.add_argument("--meshes", type=Path, help="keep the meshes in this folder, for reuse")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.meshes or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        paths = {size: folder / f"square_{size}.msh" for size in (100, *SIZES)}
        for size, path in paths.items():
            if not path.exists():
                in_fresh_process(write_mesh, path, size)
        runs = [
            [in_fresh_process(measure, paths[100], paths[size]) for size in SIZES]
            for _ in range(arguments.repeats)
        ]
    small, large = (min(own, key=lambda run: run["total, s"]) for own in zip(*runs, strict=True))
    print(f"{'':20}{'small':>12}{'large':>12}{'ratio':>8}")
    for name in small:
        figures = "".join(
            f"{value:12d}" if isinstance(value, int) else f"{value:12.4g}"
            for value in (small[name], large[name])
        )
        print(f"{name:20}{figures}{large[name] / small[name]:8.2f}")


if __name__ == "__main__":
    main()
