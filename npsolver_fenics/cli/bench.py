"""Time the surrogate beside tuned hypre, GAMG and direct solvers, at equal true error.

  npsolver bench --case gmsh-3d --plot bench.png
  npsolver bench --job coefficients time-loop
  npsolver bench --case layered-3d --job programs --program heat single
  npsolver bench part.msh --refine 2 --source 1 --dirichlet inlet=0

Every method keeps its set-up and solves for many sources; on your mesh they are your
source, modulated by random waves. Set OMP_NUM_THREADS=1 for a fair comparison: PETSc
uses one thread for each rank.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

from mpi4py import MPI

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics.cli import bench_report, outputs
from npsolver_fenics.cli.problem import add_problem_arguments, build_case, describes_problem
from npsolver_fenics.cli.report import print_json, stdout_kept_clear
from npsolver_fenics.cli.solve import add_surrogate_arguments

_UNSTRUCTURED = [f"{shape}-{size}d" for shape in ("gmsh", "layered", "beam") for size in (2, 3)]
_CASES = [*_UNSTRUCTURED, "square", "cube"]
_PROGRAMS = ["heat", "wave", "nonlinear", "single", "topology"]
# Each job, with the key of its rows in JSON.
_JOBS = {
    "sources": "rows",
    "coefficients": "coefficients",
    "time-loop": "time_loop",
    "finite-volumes": "finite_volumes",
    "programs": "programs",
    "sensors": "sensors",
    "elasticity": "elasticity",
}
# These make their own meshes, and each of their results gives its size.
_SELF_CONTAINED = {"programs", "sensors", "elasticity"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_arguments(parser, optional_mesh=True)
    add = parser.add_argument_group("the benchmark").add_argument
    add("--case", choices=_CASES, help="without MESH (default: gmsh-2d)")
    add("--cells", type=int, metavar="N", help="its unknowns (default: about 100,000)")
    add(
        "--job",
        nargs="+",
        choices=list(_JOBS),
        default=["sources"],
        metavar="JOB",
        help=f"any of {', '.join(_JOBS)} (default: sources)",
    )
    add(
        "--program",
        nargs="+",
        choices=_PROGRAMS,
        metavar="NAME",
        help=f"for --job programs: any of {', '.join(_PROGRAMS)} (default: all)",
    )
    add(
        "--coarser",
        type=Path,
        action="append",
        metavar="FILE",
        help="a coarser MESH to compare with",
    )
    add("--peers", nargs="+", default=(), metavar="WORD", help="only these, such as hypre stored")
    add_surrogate_arguments(parser)
    add = parser.add_argument_group("results").add_argument
    add("--plot", type=Path, metavar="FILE", help="save a picture of error against time")
    add("--json", action="store_true", help="print one JSON object, in seconds and bytes")


def run(arguments: argparse.Namespace) -> None:
    import torch

    from npsolver_fenics import bench

    name, jobs = arguments.case or _CASES[0], list(dict.fromkeys(arguments.job))
    name = arguments.mesh.name if arguments.mesh else name
    _check(arguments, name)
    options = {key: getattr(arguments, key) for key in ("model", "modes", "device")}

    def progress(what: str) -> None:
        print(f"timing {what}", file=sys.stderr)

    def rows_of(job: str) -> list[dict[str, Any]]:
        size = bench.BUILT_IN.get(name, 0) if arguments.cells is None else arguments.cells
        common, model = (name, size, arguments.peers, progress), arguments.model
        if job == "programs":
            return [
                bench.compare_program(program, *common, model=model, device=arguments.device)
                for program in dict.fromkeys(arguments.program or _PROGRAMS)
            ]
        if job == "sensors":
            return bench.compare_sensors(*common, model=model)
        if job == "elasticity":
            return bench.compare_elasticity(*common, model=model)
        if job == "finite-volumes":
            return bench.compare_finite_volumes(mesh.topology.dim, size, progress, **options)
        if job == "time-loop":
            attached = {key: options[key] for key in ("model", "device")}
            return bench.compare_time_loops(workload, arguments.peers, progress, **attached)
        compare = bench.compare if job == "sources" else bench.compare_coefficients
        return compare(workload, arguments.peers, progress, **options)

    report: dict[str, Any] = {"case": name}
    with stdout_kept_clear():
        if set(jobs) - _SELF_CONTAINED:
            workload = _workload(arguments)
            space = workload.problem.u.function_space
            mesh = space.mesh
            report["cells"] = mesh.topology.index_map(mesh.topology.dim).size_global
            report["unknowns"] = space.dofmap.index_map.size_global
        results = {job: rows_of(job) for job in jobs}
    report |= {
        "ranks": MPI.COMM_WORLD.size,
        "threads": torch.get_num_threads(),
        "missing": bench.missing_peers(),
    }
    title = bench_report.title(report)
    if arguments.plot:
        with outputs.written_together(arguments.plot) as path, raise_together(MPI.COMM_WORLD):
            if MPI.COMM_WORLD.rank == 0:
                bench_report.plot(path, title, results["sources"])
    if arguments.json:
        print_json(report | {_JOBS[job]: rows for job, rows in results.items()})
    else:
        print(bench_report.text(report, results))


def _check(arguments: argparse.Namespace, name: str) -> None:
    outputs.check_output(arguments.plot, outputs.PICTURE_FORMATS, arguments.mesh)
    if arguments.mesh is None and (describes_problem(arguments) or arguments.coarser):
        raise ValueError("conditions and --coarser need a MESH; a built-in case has its own")
    for job in arguments.job:
        cases = _UNSTRUCTURED[: 2 if job == "finite-volumes" else None]
        if job != "sources" and (arguments.mesh or name not in cases):
            listed = f"{', '.join(cases[:-1])} or {cases[-1]}"
            raise ValueError(f"--job {job} runs on --case {listed} only")
        if arguments.modes is not None and job in {"time-loop", *_SELF_CONTAINED}:
            raise ValueError(f"--job {job} chooses its own basis: leave --modes out")
    if arguments.program and "programs" not in arguments.job:
        raise ValueError("--program chooses for the job 'programs': add that to --job")
    if arguments.plot and "sources" not in arguments.job:
        raise ValueError("--plot draws the job 'sources': add that to --job")


def _workload(arguments: argparse.Namespace) -> Any:
    from npsolver_fenics.bench import built_in, varied

    if arguments.mesh is None:
        return built_in(arguments.case or _CASES[0], arguments.cells)
    if arguments.case or arguments.cells:
        raise ValueError("--case and --cells choose a built-in case: leave them out with a MESH")
    others = [(path, 0) for path in arguments.coarser or []]
    others += [(arguments.mesh, times) for times in range(arguments.refine)]
    problem = build_case(arguments).problem
    coarser = [
        build_case(argparse.Namespace(**vars(arguments) | {"mesh": path, "refine": times})).problem
        for path, times in others
    ]
    return varied(problem, sorted(coarser, key=lambda other: other.A.getSize()))
