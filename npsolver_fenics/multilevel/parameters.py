"""Every threshold and size rule of the solver, each with its meaning and its origin.

All are relative, so no answer depends on units. "Swept" means that `benchmarks/parameters.py`
repeats the choice: it changes the number by 30% either way, on shapes that the speed benchmark does
not use. The constants of a network's features are not here, since stored weights depend on them.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Aggregation:
    """The algebraic basis.

    Attributes:
        weak: A link under this share of the larger of its two diagonal entries counts as longer.
            Swept. A typical link of a tetrahedral mesh has 1/14, and must count as strong.
        ball: Seeds are just far enough apart for this many unknowns to lie nearer to each than the
            next seed does. That is 6 links on triangles and 4 on tetrahedra. Swept.
        ball_per_mode: That number over the unknowns for each mode, to aim at a given number of
            modes. A ball of twice the radius holds about 2^d aggregates, less its rim.
        sweeps_per_link: The smoothing steps for each link between two seeds. A mode then reaches
            the next seed, as the hat functions of finite elements do. Swept.
        negligible: Entries of the basis under this are dropped. Swept.
        anchored: A row whose sum is over this share of its size gets no mode. The matrix is then
            diagonally dominant there by 3 to 1, so one smoothing step removes half of any error.
    """

    weak: float = 0.02
    ball: int = 75
    ball_per_mode: float = 2.5
    sweeps_per_link: float = 0.66
    negligible: float = 0.002
    anchored: float = 0.5


AGGREGATION = Aggregation()
