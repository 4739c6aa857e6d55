"""Find the least cooling that keeps the hottest cell below a limit.

  npsolver control --plot control.png                 the paper's plate, one case
  npsolver control --cases 100                        the paper's test set
  npsolver control --cases 100 --model direct-plate   the same through the paper's network
  npsolver control board.msh --source chip=40 --cool left --cool right --limit 80 --ambient 20

Each cooled group is held at the ambient value plus an offset c. The loop minimises
mean(c^2) by gradients through the surrogate. The reference solver judges the result,
and the same loop on a stored factorisation gives the exact optimum.
"""

from __future__ import annotations

import argparse
import itertools
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import npsolver_fenics as nps
from npsolver_fenics.cli import outputs
from npsolver_fenics.cli.problem import add_problem_arguments, build_case, describes_problem
from npsolver_fenics.cli.report import duration, print_json, print_table, stdout_kept_clear
from npsolver_fenics.cli.solve import add_surrogate_arguments

if TYPE_CHECKING:
    from npsolver_fenics.control import Cooling


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_arguments(parser, optional_mesh=True)
    add = parser.add_argument_group("the control").add_argument
    add("--cool", action="append", metavar="WHERE", help="a facet group to cool; may repeat")
    add(
        "--limit", type=float, default=25.0, metavar="T", help="the highest u allowed (default: 25)"
    )
    add("--ambient", type=float, default=0.0, metavar="T", help="uncooled value (default: 0)")
    add("--cases", type=int, metavar="N", help="without MESH: plates, up to 100")
    add("--seed", type=int, default=0, metavar="N", help="without MESH: 0 is the test set")
    add_surrogate_arguments(parser)
    add = parser.add_argument_group("results").add_argument
    add("--plot", type=Path, metavar="FILE", help="draw the first case that is too hot")
    add("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> None:
    from npsolver_fenics.control import optimise_cooling

    outputs.check_output(arguments.plot, outputs.PICTURE_FORMATS, arguments.mesh)
    found, exact, set_up, last, drawn = [], [], [], None, False
    with stdout_kept_clear():
        for problem, groups in _problems(arguments):
            if problem is not last:
                started = time.perf_counter()
                fast = nps.Surrogate(
                    problem, arguments.model, modes=arguments.modes, device=arguments.device
                )
                set_up.append(time.perf_counter() - started)
                last = problem
            found.append(optimise_cooling(problem, groups, arguments.limit, fast))
            exact.append(optimise_cooling(problem, groups, arguments.limit))
            is_last = len(found) == (arguments.cases or 1)
            if arguments.plot and not drawn and (exact[-1].offsets.any() or is_last):
                _plot(arguments.plot, problem, found[-1], exact[-1])
                drawn = True
    report = _summary(found, exact) | {"set_up_seconds": float(np.median(set_up))}
    if len(found) == 1:
        names = arguments.cool or [f"bottom {number + 1}" for number in range(len(groups))]
        report["values"] = dict(
            zip(names, (arguments.ambient + found[0].offsets).tolist(), strict=True)
        )
    if arguments.json:
        print_json(report)
    else:
        print_table(_rows(report) + ([("saved", arguments.plot)] if arguments.plot else []))


def _problems(arguments: argparse.Namespace) -> Iterator[tuple[nps.PoissonProblem, Sequence[Any]]]:
    if arguments.mesh is not None:
        if arguments.cases is not None:
            raise ValueError("--cases counts the paper's plates: leave it out with a MESH")
        if not arguments.cool:
            raise ValueError("name the groups to cool with --cool WHERE; npsolver info lists them")
        held = [f"{where}={arguments.ambient!r}" for where in arguments.cool]
        case = build_case(
            argparse.Namespace(
                **vars(arguments) | {"dirichlet": [*(arguments.dirichlet or []), *held]}
            )
        )
        yield case.problem, [case.boundaries[where.strip()] for where in arguments.cool]
        return
    if describes_problem(arguments) or arguments.cool or arguments.ambient:
        raise ValueError("conditions and cooling groups need a MESH; the paper's plate has its own")
    if arguments.cases is not None and not 1 <= arguments.cases <= 100:
        raise ValueError(f"--cases must lie between 1 and 100, not {arguments.cases}")
    from npsolver_fenics.training import paper_cases

    plates = paper_cases("plate", seed=arguments.seed)
    draws = ((plate, draw) for plate in plates for draw in range(len(plate.sources)))
    for plate, draw in itertools.islice(draws, arguments.cases):
        plate.select(draw)
        for temperature in plate.temperatures:
            temperature.value = 0.0
        if arguments.cases or plate.problem.solve().x.array.max() > arguments.limit:
            yield plate.problem, [bc.where for bc in plate.problem.bcs]
            if not arguments.cases:
                return
    if not arguments.cases:
        raise ValueError(f"none of the paper's plates is above --limit {arguments.limit:g}")


def _summary(found: list[Cooling], exact: list[Cooling]) -> dict[str, Any]:
    def mean(values: Any) -> float:
        return float(np.mean(list(values)))

    return {
        "cases": len(found),
        "limit": found[0].limit,
        "failures": sum(not result.success for result in found),
        "peak_before": mean(result.before.max() for result in found),
        "peak_after": mean(result.after.max() for result in found),
        "cost": mean(np.abs(result.offsets) for result in found),
        "optimal_cost": mean(np.abs(result.offsets) for result in exact),
        "steps": mean(len(result.history) for result in found),
        "seconds": mean(result.seconds for result in found),
        "reference_seconds": mean(result.seconds for result in exact),
    }


def _rows(report: dict[str, Any]) -> list[tuple[str, object]]:
    cost, best = report["cost"], report["optimal_cost"]
    above = f", {cost / best - 1:.1%} above the exact optimum" if best else ""
    return [
        *((f"hold {name} at", f"{value:.5g}") for name, value in report.get("values", {}).items()),
        ("failures", f"{report['failures']} of {report['cases']}, by the reference solver's peak"),
        (
            "peak",
            "{peak_before:.5g} uncooled, {peak_after:.5g} cooled; limit {limit:g}".format(**report),
        ),
        ("cost mean|c|", f"{cost:.4g}{above}"),
        ("surrogate's set-up", duration(report["set_up_seconds"])),
        ("loop on the surrogate", f"{duration(report['seconds'])}, {report['steps']:.3g} steps"),
        ("loop on a stored factorisation", duration(report["reference_seconds"])),
    ]


def _plot(path: Path, problem: nps.PoissonProblem, found: Cooling, exact: Cooling) -> None:
    from matplotlib.ticker import MaxNLocator

    from npsolver_fenics.cli.gather import gather
    from npsolver_fenics.cli.plots import Panel, draw

    panels = [
        Panel("Source f", problem.system.source, "inferno"),
        Panel(f"Uncooled: peak {found.before.max():.4g}", found.before, scale="u"),
        Panel(f"Cooled: peak {found.after.max():.4g}", found.after, scale="u"),
    ]
    whole = gather(problem.system.mesh, [panel.values for panel in panels])
    assert whole is not None
    figure = draw(whole, panels, "Thermal control; temperatures from the reference solver", spare=1)
    axes = figure.axes[-1]
    for name, result, style in (("surrogate", found, "o-"), ("reference", exact, "x--")):
        peaks, costs = np.array(result.history).T
        axes.plot(np.maximum(peaks - result.limit, 0) + 1e-3 * costs, style, label=name)
    axes.set(xlabel="step", title="Loss: (peak − limit)₊ + 0.001 mean(c²)")
    axes.set_yscale("log" if found.offsets.any() and exact.offsets.any() else "linear")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    with outputs.written_together(path) as partial:
        figure.savefig(partial, dpi=150, bbox_inches="tight")
