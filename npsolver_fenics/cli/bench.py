"""Time the surrogate beside PETSc's solvers, each stopped at the surrogate's true error.

  npsolver bench --case cube --plot bench.png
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

from npsolver_fenics._collective import raise_together
from npsolver_fenics.cli import outputs
from npsolver_fenics.cli.problem import add_problem_arguments, build_case, describes_problem
from npsolver_fenics.cli.report import duration, percent, print_json, stdout_kept_clear
from npsolver_fenics.cli.solve import add_surrogate_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_arguments(parser, optional_mesh=True)
    add = parser.add_argument_group("the benchmark").add_argument
    add("--case", choices=["square", "cube"], help="without MESH (default: square)")
    add("--cells", type=int, metavar="N", help="its size (default: 120,000 and 107,000)")
    add(
        "--coarser",
        type=Path,
        action="append",
        metavar="FILE",
        help="a coarser MESH to compare with",
    )
    add("--peers", nargs="+", default=(), metavar="WORD", help="only these, such as gamg stored")
    add_surrogate_arguments(parser)
    add = parser.add_argument_group("results").add_argument
    add("--plot", type=Path, metavar="FILE", help="save a picture of error against time")
    add("--json", action="store_true", help="print one JSON object, in seconds and bytes")


def run(arguments: argparse.Namespace) -> None:
    import torch

    from npsolver_fenics.bench import compare

    outputs.check_output(arguments.plot, outputs.PICTURE_FORMATS, arguments.mesh)
    with stdout_kept_clear():
        workload = _workload(arguments)
        options = {key: getattr(arguments, key) for key in ("model", "modes", "device")}
        rows = compare(
            workload,
            arguments.peers,
            lambda name: print(f"timing {name}", file=sys.stderr),
            **options,
        )
    cells, ranks, threads = (
        workload.problem.A.getSize()[0],
        MPI.COMM_WORLD.size,
        torch.get_num_threads(),
    )
    name = arguments.mesh.name if arguments.mesh else arguments.case or "square"
    title = f"{name}: {cells:,} cells; ranks {ranks}, torch threads {threads}"
    if arguments.plot:
        with outputs.written_together(arguments.plot) as path, raise_together(MPI.COMM_WORLD):
            if MPI.COMM_WORLD.rank == 0:
                _plot(path, title, rows)
    if arguments.json:
        print_json({"case": name, "cells": cells, "ranks": ranks, "threads": threads, "rows": rows})
    else:
        print(title, *_table(rows), "", *_verdict(rows), sep="\n")


def _workload(arguments: argparse.Namespace) -> Any:
    from npsolver_fenics.bench import built_in, varied

    if arguments.mesh is None:
        if describes_problem(arguments) or arguments.coarser:
            raise ValueError("conditions and --coarser need a MESH; a built-in case has its own")
        return built_in(arguments.case or "square", arguments.cells)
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


def _table(rows: list[dict[str, Any]]) -> list[str]:
    lines = [
        ["", "error", "set-up", "one solve", "in a batch", "to 1e-8", "memory", "paid back after"]
    ]
    for row in rows:
        times = [
            duration(row[key]) if row[key] else "-"
            for key in ("set_up", "solve", "batch", "converged")
        ]
        memory = "-" if row["memory"] is None else f"{row['memory'] / 1e6:,.0f} MB"
        paid = ""
        if "break_even" in row:
            count = row["break_even"]
            paid = "never" if count is None else f"{count:,} solve" + "s" * (count > 1)
            paid = paid if row["reached"] else "(less accurate)"
        error = "exact" if row["error"] < 1e-8 else percent(row["error"])
        lines.append([row["method"], error, *times, memory, paid])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in lines
    ]


def _verdict(rows: list[dict[str, Any]]) -> list[str]:
    ours, peers = rows[0], [row for row in rows[1:] if row["reached"]]
    lines = []
    for key, what in (("solve", "One new source"), ("batch", "A batch of 64, in float32")):
        if peers:
            best = min(peers, key=lambda row: row[key])
            ratio = best[key] / ours[key]
            speed = f"{ratio:.1f} times faster" if ratio >= 1 else f"{1 / ratio:.1f} times slower"
            lines.append(
                f"{what}: the surrogate is {speed} than the fastest peer, {best['method']}."
            )
    for gamg in (row for row in rows if "GAMG" in row["method"]):
        for key, what in (("set_up", "Set-up"), ("converged", "A converged solve")):
            ratio = ours[key] / gamg[f"fastest_{key}"]
            lines.append(f"{what}: {ratio:.2f} times as long as with GAMG's fastest settings.")
    lines.append(f"The first set-up, which also loads kernels, took {duration(ours['first_use'])}.")
    return lines


def _plot(path: Path, title: str, rows: list[dict[str, Any]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.8), layout="constrained")
    axes, ours = figure.subplots(), rows[0]
    floor = max(100 * ours["error"] / 10, 1e-10)
    axes.axhline(100 * ours["error"], color="0.8", zorder=0)
    axes.plot(1e3 * ours["solve"], 100 * ours["error"], "k*", markersize=14, label="surrogate")
    axes.plot(
        1e3 * ours["batch"],
        100 * ours["error"],
        "k*",
        markersize=14,
        fillstyle="none",
        label="surrogate, in a batch",
    )
    for row in rows[1:]:
        if "steps" in row:
            errors = [100 * error for error in row["error_by_step"]]
            times = [1e3 * row["solve"] * (step + 1) / row["steps"] for step in range(len(errors))]
            axes.plot(times, errors, ".-" if len(errors) < 30 else "-", label=row["method"])
        elif 100 * row["error"] < floor:
            axes.plot(1e3 * row["solve"], floor, "v", markersize=9, label=f"{row['method']}: exact")
        else:
            axes.plot(1e3 * row["solve"], 100 * row["error"], "s", label=row["method"])
    axes.set(xscale="log", yscale="log", xlabel="time for each solve, without set-up (ms)")
    axes.set(ylabel="true error (%)", ylim=(floor / 1.5, None))
    axes.set_title(title, parse_math=False)
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=150)
