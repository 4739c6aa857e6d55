"""The Markdown tables that `published.py` prints from its results."""

import statistics
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from npsolver_fenics.bench.settings import is_multigrid

Row = dict[str, Any]
SMALL, USUAL, LARGE = 30_000, 100_000, 300_000
SHAPES = {"gmsh": "one material", "layered": "several materials", "beam": "beam"}
TITLES = {
    "heat": "Heat, 300 steps",
    "nonlinear": "Nonlinear heat",
    "single": "One solve",
    "wave": "A wave, 300 short steps",
    "topology": "Topology optimisation",
}


class Run(NamedTuple):
    job: str
    case: str
    size: int

    @property
    def name(self) -> str:
        return f"{self.job}-{self.case}-{self.size}"


def number(value: float | str | None, scale: float = 1) -> str:
    """Two significant digits, or all that are before the point; a dash for no value."""
    if value is None or isinstance(value, str):
        return value or "–"
    value *= scale
    return f"{value:,.0f}" if value >= 10 else f"{value:.2g}"


def table(title: str, head: list[str], rows: Iterable[list[str]], words: int = 1) -> None:
    """Print a table that has rows. Its first `words` columns hold text, and the others numbers."""
    if rows := list(rows):
        rule = ["---"] * words + ["---:"] * (len(head) - words)
        lines = ["| " + " | ".join(cells) + " |" for cells in (head, *rows)]
        print(f"### {title}\n", lines[0], "|" + "|".join(rule) + "|", *lines[1:], "", sep="\n")


def label(run: Run) -> str:
    shape, dimension = run.case.split("-")
    return f"{dimension.upper()}, {SHAPES[shape]}"


def reached(rows: Iterable[Row]) -> list[Row]:
    return [row for row in rows if row["reached"]]


def multigrids(rows: Iterable[Row]) -> list[Row]:
    return [row for row in rows if is_multigrid(row["method"])]


def named(rows: Iterable[Row], word: str) -> list[Row]:
    return [row for row in rows if word in row["method"]]


def least(rows: Iterable[Row], key: str) -> float | None:
    return min((row[key] for row in rows if row.get(key) is not None), default=None)


def over(top: float | None, bottom: float | None) -> float | None:
    return top / bottom if top and bottom else None


def at_equal_error(peers: list[Row]) -> list[Row]:
    return reached(row | row["at_equal_error"] for row in multigrids(peers))


def lead(key: str, theirs: str, among: Callable = list) -> Callable[[Row, list[Row]], Any]:
    """How many times faster our `key` is than the least `theirs` among the peers."""
    return lambda ours, peers: over(least(among(reached(peers)), theirs), ours[key])


def latest_payback(ours: Row, peers: list[Row]) -> float:
    counts = [row["latest_break_even"] or float("inf") for row in reached(multigrids(peers))]
    return max(counts, default=1)


LEADS = {
    "One source in float64, against the best peer": lead("solve", "solve"),
    "One source in float32, against the best peer": lead("solve_float32", "solve"),
    "A batch of 64 in float64, against the best peer": lead("batch_float64", "batch"),
    "A batch of 64 in float32, against the best peer": lead("batch", "batch"),
    "One source in float64, against multigrid": lead("solve", "solve", multigrids),
    "A solve to a residual of 1e-8, against multigrid": lambda ours, peers: over(
        least(multigrids(peers), "fastest_converged"), ours["converged"]
    ),
    "A solve by `options` to 1e-5, against multigrid at equal error": lambda ours, peers: over(
        least(at_equal_error(peers), "solve"), ours["by_options"]["solve"]
    ),
    "The same solve on the algebraic basis": lambda ours, peers: over(
        least(at_equal_error(peers), "solve"), ours["algebraic"]["by_options"]["solve"]
    ),
}
COSTS = {
    "`Surrogate`, over multigrid's shortest set-up": lambda ours, peers: over(
        ours["set_up"], least(multigrids(peers), "fastest_set_up")
    ),
    "`Surrogate`, over hypre's without aggressive coarsening": lambda ours, peers: over(
        ours["set_up"], least(peers, "plain_set_up")
    ),
    "`options`, over multigrid's shortest set-up": lambda ours, peers: over(
        ours["by_options"]["set_up"], least(multigrids(peers), "fastest_set_up")
    ),
    "`options` with the algebraic basis, over the same": lambda ours, peers: over(
        ours["algebraic"]["by_options"]["set_up"], least(multigrids(peers), "fastest_set_up")
    ),
}


def headline(title: str, first: str, figures: dict[str, Callable], runs: dict[Run, Row]) -> None:
    def cells(figure: Callable) -> Iterator[str]:
        for dimension in ("2d", "3d"):
            each = [result["rows"] for run, result in runs.items() if run.case.endswith(dimension)]
            values = [value for rows in each if (value := figure(rows[0], rows[1:])) is not None]
            for summary in (statistics.median, min, max):
                yield number(summary(values) if values else None).replace("inf", "never")

    head = [f"{d}, {what}" for d in ("2D", "3D") for what in ("median", "least", "most")]
    table(title, [first, *head], ([name, *cells(figure)] for name, figure in figures.items()))


def sources(runs: dict[Run, Row]) -> None:
    print(f"The medians are over {len(runs)} runs: {', '.join(run.name for run in runs)}.\n")
    if bare := [run.name for run, result in runs.items() if not named(result["rows"], "stored")]:
        print(f"The best peer is multigrid where no direct solver ran: {', '.join(bare)}.\n")
    headline("Many sources: the lead over the peers", "Times faster", LEADS, runs)
    headline("Set-up to the first answer, as a multiple of multigrid's", "Set-up", COSTS, runs)
    payback = {"Until `Surrogate` has cost less than multigrid": latest_payback}
    headline("When the set-up is paid back", "Solves", payback, runs)

    def details() -> Iterator[list[str]]:
        scales = {"error": 100, "set_up": 1, "solve": 1e3, "batch": 1e3, "converged": 1e3}
        for run, result in runs.items():
            if run.size == USUAL:
                ours, *peers = result["rows"]
                control = {"method": "Untrained control", "error": ours["control_error"]}
                algebraic = ours["algebraic"] | {"method": "Algebraic control"}
                for row in (ours | {"method": "Surrogate"}, algebraic, control, *reached(peers)):
                    row = row | {"error": 0} if "stored" in row["method"] else row
                    cells = [number(row.get(key), scale) for key, scale in scales.items()]
                    yield [label(run), row["method"], *cells, number(row.get("memory"), 1e-6)]

    head = ["Case", "Method", "Error, %", "Set-up, s", "One source, ms", "Each of a batch, ms"]
    head += ["Solve to 1e-8, ms", "Memory, MB"]
    table("Many sources at about 100,000 unknowns", head, details(), 2)

    def converged() -> Iterator[list[str]]:
        for run, result in runs.items():
            ours, *peers = result["rows"]
            peer = min(at_equal_error(peers), key=lambda row: row["solve"], default={})
            three = ours["by_options"], ours["algebraic"]["by_options"], peer
            steps = [number(row.get("steps")) for row in three]
            times = [number(row.get("solve"), 1e3) for row in three]
            yield [label(run), three[0]["method"], number(result["unknowns"]), *steps, *times]

    who = "Default", "Algebraic", "Multigrid"
    head = ["Case", "The default solved by", "Unknowns"]
    head += [f"{name}, {unit}" for unit in ("steps", "ms") for name in who]
    table("A solve to 1e-5, beside multigrid at equal error", head, converged(), 2)


def programs(runs: dict[Run, Row]) -> None:
    times, memories = [], []
    for run, result in runs.items():
        ours, algebraic, peers = result["surrogate"], result["algebraic"], reached(result["peers"])
        best = min(peers, key=lambda row: row["whole"])
        mumps = next(iter(named(peers, "MUMPS")), {})
        what, four = f"{TITLES[run.job]} ({label(run)})", (ours, algebraic, best, mumps)
        seconds = [number(row.get("whole")) + "\\*" * row.get("projected", 0) for row in four]
        ratios = [number(best[key] / ours[key]) for key in ("whole", "solver")]
        times.append([what, best["method"], *seconds, *ratios])
        errors = [f"{row['error']:.0e}".replace("0e+00", "0") for row in (ours, best)]
        memory = [number(row.get("memory"), 1e-6) for row in four]
        memories.append([what, ours["method"], number(result["unknowns"]), *errors, *memory])
    who = "Default", "Algebraic", "Best peer", "MUMPS"
    head = ["Program", "Best peer", *(f"{name}, s" for name in who)]
    head += ["Times faster, whole program", "Times faster, solver alone"]
    table("Whole programs: time from the choice of solver to the last answer", head, times, 2)
    if any("*" in cell for cells in times for cell in cells):
        print("\\* Projected from the first steps.\n")
    head = ["Program", "The default solved by", "Unknowns", "Default, error", "Best peer, error"]
    head += [f"{name}, MB" for name in who]
    table("Whole programs: final error and peak memory", head, memories, 2)


def elasticity(runs: dict[Run, Row]) -> None:
    solves, wholes = [], []
    for run, result in sorted(runs.items()):
        ours, peers = result["rows"][0], reached(result["rows"][1:])
        what = [label(run).replace("one material", "compact part"), number(ours["unknowns"])]
        groups = [[ours], *(named(peers, word) for word in ("GAMG", "hypre", "CHOLMOD", "MUMPS"))]
        steps = [number(least(rows, "steps")) for rows in groups[:3]]
        each = [number(least(rows, "solve"), 1e3) for rows in groups[:3]]
        ratio = over(least(multigrids(peers), "solve"), ours["solve"])
        solves.append([*what, *steps, *each, number(ratio)])
        seconds = [ours["set_up"], *(least(rows, "fastest_set_up") for rows in groups[1:])]
        memory = [number(least(rows, "memory"), 1e-6) for rows in groups]
        wholes.append([*what, *map(number, seconds), *memory])
    who, first = ("Ours", "GAMG", "hypre", "CHOLMOD", "MUMPS"), ["Part", "Unknowns"]
    head = [f"{name}, {unit}" for unit in ("steps", "ms") for name in who[:3]]
    table("Elasticity: one solve at equal error", [*first, *head, "Times faster"], solves)
    head = [f"{name}, {unit}" for unit in ("s", "MB") for name in who]
    table("Elasticity: time and memory from the matrix to the answer", [*first, *head], wholes)


def sensors(runs: dict[Run, Row]) -> None:
    new, many = [], []
    for run, result in runs.items():
        for row, lines in zip(result["rows"], (new, many), strict=True):
            ours, peers = row["surrogate"], reached(row["peers"])
            best = min(peers, key=lambda peer: peer["solve"] + (lines is many) * peer["set_up"])
            three, cells = (ours, row["algebraic"], best), [label(run), best["method"]]
            cells += [number(ours[key], 100) for key in ("error", "gradient_error") if key in ours]
            if lines is many:
                cells += [number(each["set_up"]) for each in three]
            cells += [number(each["solve"], 1e3) for each in three]
            lines.append([*cells, number(best["solve"] / ours["solve"])])
    who, first = ("Default", "Algebraic", "Best peer"), ["Case", "Best peer", "Readings' error, %"]
    times = [*(f"{name}, ms" for name in who), "Times faster"]
    title = "Readings and their gradient for a new k, with 16 loads and 64 sensors"
    table(title, [*first, "Gradient's error, %", *times], new, 2)
    set_ups = [f"{name}, set-up, s" for name in who]
    table("1,024 sources at 4 sensors, after set-up", [*first, *set_ups, *times], many, 2)


def coefficients(runs: dict[Run, Row]) -> None:
    lines = []
    for run, result in runs.items():
        for row in result["rows"]:
            ours, best = row["surrogate"], row["peers"][0]
            four = ours, row["algebraic"], row["control"], best
            ratios = [(best["solve"] + more) / ours["solve"] for more in (0, row["assembly"])]
            cells = [f"{run.case[-2:].upper()}, {row['family']}", best["method"]]
            cells += [number(ours["error"], 100), *(number(each["solve"], 1e3) for each in four)]
            lines.append([*cells, *map(number, ratios)])
    head = ["Fields", "Best peer", "Error, %"]
    head += [f"{name}, ms" for name in ("Default", "Algebraic", "Untrained", "Best peer")]
    head += ["Times faster, the peer's matrix free", "Times faster, its assembly counted"]
    table("A new coefficient: time for each field", head, lines, 2)
