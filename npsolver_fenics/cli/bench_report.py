"""The benchmark's rows as tables, verdicts and a picture."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from npsolver_fenics.cli.report import duration, percent

Row = dict[str, Any]


def title(report: Row) -> str:
    """The case, its size, and what ran it."""
    size = ""
    if "cells" in report:
        same = report["unknowns"] == report["cells"]
        size = f"{report['unknowns']:,} unknowns, " * (not same) + f"{report['cells']:,} cells; "
    return f"{report['case']}: {size}ranks {report['ranks']}, torch threads {report['threads']}"


def text(report: Row, results: Mapping[str, list[Row]]) -> str:
    """The title, the peers that are missing, and each job's table and verdict."""
    writers = {
        "sources": _sources,
        "coefficients": _coefficients,
        "time-loop": _time_loops,
        "finite-volumes": _finite_volumes,
        "programs": _programs,
        "sensors": _sensors,
        "elasticity": _elasticity,
    }
    lines = [title(report)]
    lines += [f"Missing peer: {name}, as {reason}." for name, reason in report["missing"].items()]
    for job, rows in results.items():
        lines += ["", *writers[job](rows)]
    return "\n".join(lines)


def _sources(rows: list[Row]) -> Iterator[str]:
    table = [
        ["", "error", "set-up", "one solve", "in a batch", "to 1e-8", "memory", "paid back after"]
    ]
    for row in (rows[0], rows[0]["algebraic"] | {"method": "algebraic control"}, *rows[1:]):
        keys = "set_up", "solve", "batch", "converged"
        times = [duration(row[key]) if row[key] else "-" for key in keys]
        paid = ""
        if "break_even" in row:
            count = row.get("latest_break_even", row["break_even"])
            paid = "never" if count is None else f"{count:,} solve" + "s" * (count > 1)
            paid = paid if row["reached"] else "(less accurate)"
        table.append([row["method"], _error(row["error"]), *times, _memory(row), paid])
    yield from (*_aligned(table), "")
    ours, peers = rows[0], [row for row in rows[1:] if row["reached"]]
    for what, key, theirs in (
        ("One new source", "solve", "solve"),
        ("One new source, in float32", "solve_float32", "solve"),
        ("A batch of 64, in float32", "batch", "batch"),
        ("A batch of 64, in float64", "batch_float64", "batch"),
    ):
        yield from _verdict(what, ours[key], peers, theirs, "the fastest peer")
    for what, key in (("Set-up", "set_up"), ("A converged solve", "converged")):
        multigrids = _multigrids(rows)
        yield from _verdict(what, ours[key], multigrids, f"fastest_{key}", "the best multigrid")
    plain = [row for row in rows if "plain_set_up" in row]
    what = "Set-up, against no aggressive coarsening"
    yield from _verdict(what, ours["set_up"], plain, "plain_set_up", "the plain multigrid")
    if "by_options" in ours:
        equal = [row | row["at_equal_error"] for row in _multigrids(rows)]
        equal = [row for row in equal if row["reached"]]
        what = "A solve to 1e-5, at equal true error"
        yield from _verdict(what, ours["by_options"]["solve"], equal, "solve", "the best multigrid")
        for each in (ours["by_options"], ours["algebraic"]["by_options"]):
            yield (
                f"By {each['method']}, it takes {each['steps']} steps and {duration(each['solve'])}"
                f", or {duration(each['set_up'])} with set-up from the matrix."
            )
    yield f"The untrained control's error is {percent(ours['control_error'])}."
    yield f"The first set-up, which also loads kernels, took {duration(ours['first_use'])}."


def _coefficients(rows: list[Row]) -> Iterator[str]:
    for row in rows:
        ours, peers = row["surrogate"], [peer for peer in row["peers"] if peer["reached"]]
        table = [[f"New k, {row['family']}", "error", "steps", "each field", "with assembly"]]
        for name, each in _entrants(row):
            extra = row["assembly"] if "options" in each else 0
            times = [duration(each["solve"] + more) for more in (0, extra)]
            error = _error(each["error"]) + ("" if each.get("reached", True) else " (too large)")
            table.append([name, error, f"{each['steps']:.3g}", *times])
        yield from _aligned(table)
        yield f"Answered by {ours['method']}; largest error {percent(ours['largest_error'])}."
        # A setting that was dropped after one field has no comparable mean.
        assembled = [peer | {"solve": peer["solve"] + row["assembly"]} for peer in peers[:1]]
        yield from _verdict(
            "Matrix for nothing", ours["solve"], peers[:1], "solve", "the best peer"
        )
        yield from _verdict("Assembly counted", ours["solve"], assembled, "solve", "the best peer")
        yield ""
    yield f"The surrogate's set-up, once for all fields, took {duration(ours['set_up'])}."


def _time_loops(rows: list[Row]) -> Iterator[str]:
    for number, row in enumerate(rows):
        head = ["final error", "steps", "set-up", "each solve", "whole run", "at our error"]
        table = [[f"{row['time_steps']} steps of dt = {row['step']}", *head]]
        for name, each in _entrants(row):
            times = [duration(each[key]) for key in ("set_up", "solve", "total")]
            matched = ""
            if same := each.get("matched"):
                matched = duration(same["solve"]) if same["reached"] else "not reached"
            table.append([name, _error(each["error"]), f"{each['steps']:.3g}", *times, matched])
        yield from [""] * (number > 0) + _aligned(table)
        ours, peers = row["surrogate"], [peer for peer in row["peers"] if peer["reached"]]
        yield f"Answered by {ours['method']}."
        if row["skipped"]:
            yield f"Far behind on the first load, and not run: {', '.join(row['skipped'])}."
        matched_peers = [peer | peer["matched"] for peer in peers if peer["matched"]["reached"]]
        for what, among in (("peers at 0.2%", peers), ("peers at our error", matched_peers)):
            what = f"Each solve, {what}"
            yield from _verdict(
                what, ours["solve"], _multigrids(among), "solve", "the best multigrid"
            )
            yield from _verdict(what, ours["solve"], among, "solve", "the fastest peer")
        if (loose := row["loose"])["error"] <= 0.002:
            what = "Each solve with tolerance 0.01, peers at 0.2%"
            yield from _verdict(
                what, loose["solve"], _multigrids(peers), "solve", "the best multigrid"
            )
        yield from _verdict("The whole run", ours["total"], peers, "total", "the fastest peer")


def _finite_volumes(rows: list[Row]) -> Iterator[str]:
    head = ["error", "in outflows", "steps", "predict()", "solve()", "assembly"]
    table = [[f"Finite volumes, {rows[0]['cells']:,} cells", *head]]
    for row in rows:
        errors = [percent(row[key]) for key in ("error", "outflow_error")]
        times = [duration(row[key]) for key in ("predict", "solve", "assembly")]
        table.append([f"new k, {row['family']}", *errors, f"{row['steps']:.3g}", *times])
    yield from _aligned(table)
    for row in rows:
        speed = _speed(row["predict"], row["solve"])
        yield f"On {row['family']} fields predict() is {speed} than solve(), by {row['method']}."


def _programs(rows: list[Row]) -> Iterator[str]:
    for number, row in enumerate(rows):
        head = f"Program {row['program']}, {row['unknowns']:,} unknowns"
        table = [[head, "final error", "steps", "in the solver", "whole", "memory"]]
        for name, each in _entrants(row):
            error = "(projected)" if each["projected"] else _error(each["error"])
            times = [duration(each[key]) for key in ("solver", "whole")]
            table.append([name, error, f"{each['steps']:.3g}", *times, _memory(each)])
        yield from [""] * (number > 0) + _aligned(table)
        ours, peers = row["surrogate"], [peer for peer in row["peers"] if peer["reached"]]
        yield f"Answered by {ours['method']}."
        for what, key in (("In the solver", "solver"), ("The whole program", "whole")):
            yield from _verdict(what, ours[key], peers, key, "the fastest peer")


def _sensors(rows: list[Row]) -> Iterator[str]:
    for number, row in enumerate(rows):
        head = f"Sensors, {row['task']}, {row['unknowns']:,} unknowns"
        table = [[head, "error", "in the gradient", "set-up", "all readings"]]
        for name, each in _entrants(row):
            errors = [_error(each[k]) if k in each else "-" for k in ("error", "gradient_error")]
            table.append([name, *errors, duration(each["set_up"]), duration(each["solve"])])
        yield from [""] * (number > 0) + _aligned(table)
        ours, peers = row["surrogate"], [peer for peer in row["peers"] if peer["reached"]]
        yield f"Answered by {ours['method']}."
        yield from _verdict("After set-up", ours["solve"], peers, "solve", "the fastest peer")
        if row["task"] == "many sources":
            wholes = [each | {"whole": each["set_up"] + each["solve"]} for each in (ours, *peers)]
            yield from _verdict("In all", wholes[0]["whole"], wholes[1:], "whole", "the best peer")


def _elasticity(rows: list[Row]) -> Iterator[str]:
    ours, peers = rows[0], [row for row in rows[1:] if row["reached"]]
    head = f"Elasticity, {ours['unknowns']:,} unknowns"
    table = [[head, "error", "steps", "set-up", "one solve", "memory"]]
    for row in (ours | {"method": "options"}, *rows[1:]):
        times = [duration(row[key]) for key in ("set_up", "solve")]
        table.append([row["method"], _error(row["error"]), str(row["steps"]), *times, _memory(row)])
    yield from _aligned(table)
    yield f"Answered by {ours['method']}."
    yield from _verdict("A solve", ours["solve"], _multigrids(peers), "solve", "the best multigrid")
    yield from _verdict("With set-up", ours["set_up"], peers, "fastest_set_up", "the fastest peer")


def _entrants(row: Row) -> list[tuple[str, Row]]:
    names = {
        "surrogate": "surrogate",
        "loose": "surrogate, tolerance 0.01",
        "control": "untrained control",
        "algebraic": "algebraic control",
    }
    ours = [(name, row[key]) for key, name in names.items() if key in row]
    return ours + [(peer["method"], peer) for peer in row["peers"]]


def _memory(row: Row) -> str:
    return "-" if row["memory"] is None else f"{row['memory'] / 1e6:,.0f} MB"


def _multigrids(rows: list[Row]) -> list[Row]:
    from npsolver_fenics.bench.settings import is_multigrid

    return [row for row in rows if is_multigrid(row["method"])]


def _verdict(what: str, ours: float, peers: list[Row], key: str, kind: str) -> Iterator[str]:
    if peers := [row for row in peers if row[key] is not None]:
        best = min(peers, key=lambda row: row[key])
        yield (
            f"{what}: the surrogate ({duration(ours)}) is {_speed(ours, best[key])} "
            f"than {kind}, {best['method']}."
        )


def _speed(ours: float, theirs: float) -> str:
    if ours <= theirs:
        return f"{theirs / ours:.1f} times faster"
    return f"{ours / theirs:.1f} times slower"


def _error(error: float) -> str:
    return "exact" if error < 1e-10 else percent(error)


def _aligned(table: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
        for name, *cells in table
    ]


def plot(path: Path, title: str, rows: list[Row]) -> None:
    """Save the true error of each method against its time for one source."""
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
    figure.suptitle(title, parse_math=False)
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=150)
