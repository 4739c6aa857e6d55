"""Every threshold and size rule of the solver, each with its meaning and its origin.

All are relative, so no answer depends on units. "Swept" means that `benchmarks/parameters.py`
repeats the choice: it changes the number by 30% either way, on shapes that the speed benchmark does
not use. The constants of a network's features are not here, since stored weights depend on them.
"""

import sys
from dataclasses import dataclass

EPSILON = sys.float_info.epsilon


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
        brief_sweeps_per_link: The same for a basis that serves one rough solve, though never under
            two steps. Making it takes a third less time, and the solve one step more. Swept.
        negligible: Entries of the basis under this are dropped. Swept.
        smoothing_steps: The smoothing steps after a coarse solve, and at least so many on each side
            of it in a cycle. Swept.
        anchored: A row whose sum is over this share of its size gets no mode. The matrix is then
            diagonally dominant there by 3 to 1, so one smoothing step removes half of any error.
            The value is idle when swept, but the rule is what keeps walls and penalties out of
            modes.
    """

    weak: float = 0.02
    ball: int = 75
    ball_per_mode: float = 2.5
    sweeps_per_link: float = 0.66
    brief_sweeps_per_link: float = 0.4
    negligible: float = 0.002
    smoothing_steps: int = 5
    anchored: float = 0.5


AGGREGATION = Aggregation()


@dataclass(frozen=True)
class Bumps:
    """The basis of round bumps. Pairs are for 2D and 3D, and every rule is continuous in n.

    Attributes:
        modes_per_root: The basis has this many times √n modes, at which the coarse solve costs as
            much as a few smoothing steps, whatever n is.
        cycle_modes_per_root: The same for Krylov steps. In 2D more modes are cheap, and save
            smoothing. Swept.
        enough_modes, unknowns_per_mode: One pass is accurate with so many modes however fine the
            mesh, until each has so many unknowns that the smoother reaches too little of it. In 3D
            the limit holds for Krylov steps too, since the factorisation is dear. Swept.
        fewest_unknowns, fewest_modes: A mode needs so many unknowns to be independent of the
            others, but a tiny mesh may have so many modes if each has three unknowns.
        pass_steps: The smoothing steps after the coarse solve of a pass. Swept.
        steps_per_link: The smoothing steps on each side in a cycle, for each link between two
            centres. A polynomial of degree k reaches k links. Swept.
        one_material: Round bumps are the default while no row is this many times the size of its
            neighbour. Mesh and element alone stay under it: P2 on tetrahedra reaches about 7.
        slivers: But this share of the rows may pass it, each counting by how far it does. gmsh
            leaves a sliver that steep at about 1 row in 100,000, so any large 3D mesh has some.
    """

    modes_per_root: float = 5.0
    cycle_modes_per_root: tuple[float, float] = (8.0, 5.0)
    enough_modes: tuple[int, int] = (600, 1500)
    unknowns_per_mode: tuple[int, int] = (700, 500)
    fewest_unknowns: int = 10
    fewest_modes: int = 32
    pass_steps: tuple[int, int] = (5, 8)
    steps_per_link: tuple[float, float] = (0.8, 1.7)
    one_material: float = 12.0
    slivers: float = 1e-4


@dataclass(frozen=True)
class Rounding:
    """What counts as rounding, in units of float64's precision unless stated.

    Attributes:
        row: The most that assembly leaves in a row's sum, over the row's size. Lagrange elements of
            degree 4 leave about 100.
        piece: The same for the sum over a whole piece, in which most of it cancels.
        field: A change of a field that is this small beside it is none.
        residual: A start is a solution if its residual, over the rows' sizes, is this small beside
            it. A direct solve leaves about 1.
        single_conditioning: A cycle runs in float32 up to this `Solver.conditioning`. Its rounding
            of 6e-8 then leaves 1% of the smoothest error, since ten smoothing steps add up.
        single_range: And only if the rows' sizes lie within this factor of 1 and of each other, so
            that products of three of their roots stay clear of float32's limits of 1e±38.
        pivots: In float32 and in float64, a pivot of the Galerkin matrix under this share of its
            diagonal entry marks a mode that depends on others: some hundred roundings.
        level: A solve warns if rounding leaves u itself uncertain by this share.
    """

    row: float = 1000.0
    piece: float = 4.0
    field: float = 16.0
    residual: float = 4.0
    single_conditioning: float = 1e9
    single_range: float = 1e20
    pivots: tuple[float, float] = (1e-5, 1e-13)
    level: float = 0.01


@dataclass(frozen=True)
class Selection:
    """The choice of a preconditioner. A contraction is the share of an error that a step leaves.

    Attributes:
        skew, skew_rows: Convection dominates if this share of the rows has a skew part of over
            `skew` times its symmetric part. That is a cell Péclet number of about 1, from which
            Galerkin's method oscillates. The first steps of Newton's method may be steep in a few.
        nearly_mass: From this share of reaction in a typical row, smoothing alone needs no more
            products than a two-level cycle, which costs about 15.
        mass_contraction: What the smoother's degree then aims at, so that its products outweigh
            the Krylov step's own four passes through memory. No better rate is trusted.
        good: A preconditioner with this contraction is taken without trying another. It is about
            that of multigrid, whose step costs more than a cycle.
        usable: Beyond this, a solve takes over four times multigrid's steps, so that is tried.
        hopeless: Beyond this, 1e-8 is over 350 steps away, and a factorisation takes over.
        stalled: The same for several fields with no rigid-body modes. A rotation that the basis
            lacks shows as a trial that levels off, at 0.95 in the differential test.
        trial_steps: A contraction is measured over at most so many steps, unless that of a scalar
            cycle lies between `good` and `usable`.
        drift: A basis is kept while k has changed by no more than this between neighbours. A solve
            then takes twice the steps, and a new basis costs as much as the ten of them. Swept.
        drift_for_passes: The same for predictions, of which a matrix serves many. Up to this
            contrast a cycle is hardly worse, and three passes suffice.
        gradual: A change that is spread over some 64 unknowns counts by this power. Swept.
        strong: Only links with this share of their row's strongest show a change in k. Weaker
            ones are sums that may cancel.
        renewed: The least contraction that is assumed of a new algebraic basis on a pattern that
            has been measured before: the worst that the swept fields of k show. A basis for brief
            use shows up to `good` on them.
        round_cells: Those fields lie on cells of less `Norms.stretch` than this: gmsh's meshes
            show about 1, and 2 with P2. On others, each new basis is measured.
        factorised: The contraction that is assumed of LU, which rounding can leave far from exact.
            Any tolerance under it gets a step of iterative refinement.
        harder: A kept basis is measured again once the conditioning has grown by this factor. A
            reaction or a wall that has weakened no longer hides the errors that the basis misses.
            The contraction of CG depends on its root, so this is at most thrice the steps.
    """

    skew: float = 0.3
    skew_rows: float = 0.1
    nearly_mass: float = 0.03
    mass_contraction: float = 0.02
    good: float = 0.4
    usable: float = 0.75
    hopeless: float = 0.95
    stalled: float = 0.9
    trial_steps: int = 10
    drift: float = 50.0
    drift_for_passes: float = 9.0
    gradual: float = 0.6
    strong: float = 0.6
    renewed: float = 0.3
    round_cells: float = 4.0
    factorised: float = 0.01
    harder: float = 9.0


@dataclass(frozen=True)
class Iterating:
    """Krylov steps.

    Attributes:
        margin: The measured contraction is taken to be this much worse, as one trial may be lucky.
        sound_length: A step's length is the inverse of how much of the error M sees, and a good
            cycle keeps it within 20% of 1. Beyond this factor, the step says little of that error.
        boundary_term: A row's sum shows a boundary term or a penalty from this share of its size,
            beyond twice the typical row's. Below it, such a term changes no energy by much.
        directions: The directions that are kept where A is not symmetric and definite, as in the
            restart length of PETSc's GMRES.
        answers: A sequence starts from the span of at least so many earlier answers. PETSc's own
            start keeps 10. Swept.
        estimate: An error is estimated to this share of itself.
        imbalance: A load on a singular piece is refused if its sum is over this share of its size.
            Quadrature of a balanced source leaves less.
        most_steps: The limit on the steps of a solve.
        far: After a step of so many times the answer, the residual is computed anew. Up to there
            the updated one has lost at most the two digits that `Rounding.row` allows assembly.
    """

    margin: float = 1.5
    sound_length: float = 2.0
    boundary_term: float = 1e-3
    directions: int = 30
    answers: int = 8
    estimate: float = 0.03
    imbalance: float = 0.01
    most_steps: int = 1000
    far: float = 100.0


@dataclass(frozen=True)
class Sizes:
    """Where work is cut up.

    Attributes:
        envelope: Every rank factorises the whole Galerkin matrix while that has at most this many
            entries for each of a rank's share of A. Its two sweeps then cost about as much as three
            of a cycle's eleven products. A larger one is distributed.
        small_envelope: Or at most so many in all, whose sweeps take less than a millisecond.
        coarse_cycles: Multigrid's cycles on a distributed Galerkin matrix. Two leave less error
            than the two-level cycle itself does.
        columns_per_block: A block of 16 columns costs about as much as this many single ones.
        threaded: Threads share work whose pieces have so many rows, for which a product takes about
            0.1 ms. On smaller ones they mostly wait for Python's lock, and were measured to lose.
        device_block: The numbers in a block on a device: 512 MB in float64.
    """

    envelope: float = 3.0
    small_envelope: int = 1_000_000
    coarse_cycles: int = 2
    columns_per_block: int = 3
    threaded: int = 2**16
    device_block: int = 2**26


BUMPS, ROUNDING, SELECTION, ITERATING, SIZES = (
    Bumps(),
    Rounding(),
    Selection(),
    Iterating(),
    Sizes(),
)


@dataclass(frozen=True)
class PETScEntries:
    """`options`, `PC` and `attach`.

    Attributes:
        tolerance: The default of `attach`. Crank-Nicolson with long steps damps no error, and with
            this it ends within 2e-4 of a direct solver's field.
        smallest: `PC` factorises a matrix of up to so many unknowns. A basis would have only a
            dozen modes.
        vanished_load: A load that has decayed to this share of the largest so far is rounding of
            what made it, as in the pressure of a steady flow, so its sum need not be zero.
        highest_degree, most_fields: The Lagrange spaces that are looked for on a mesh.
        sampled_rows, agreement: A space fits a matrix if, in so many rows, this share of the links
            matches the cells. All do in its own space, but for a few that constraints change.
        cancelling: A vector is a displacement if the links to its other components sum to under
            this share of their size, in the mean row. That is 0 for strain and 1 for a reaction.
    """

    tolerance: float = 1e-5
    smallest: int = 500
    vanished_load: float = 1e-9
    highest_degree: int = 4
    most_fields: int = 32
    sampled_rows: int = 1000
    agreement: float = 0.9
    cancelling: float = 0.5


PETSC_ENTRIES = PETScEntries()


@dataclass(frozen=True)
class Prediction:
    """A `Surrogate`'s passes, its self-check and its warnings. Errors are relative, in L2.

    Attributes:
        good: One pass serves if no probe is further off. Predictions aim at 1%, and this leaves
            room for sources that are 40% harder than the probes.
        good_bumps_3d: The same for round bumps in 3D. They have far fewer modes along each axis, so
            the wavy probe is harder for them, and a second pass would double the time.
        unchanged: After a change of the matrix, a probe within this factor is no worse than before.
            Its error is known to 3%.
        refined: Where one pass does not serve, passes are added down to this. A row for a new k is
            promised 0.5%, and the probes stand for all sources.
        most_passes: At the slowest usable contraction, 0.75, so many take 20% down to `refined`.
        poor: An estimate over this warns. It is the promised 5%, less twice an estimate's own 3%.
            So does a shift by rounding of this share of a field's variation.
        out_of_range: The same for a batch of a direct model. Such a model can be 5% off on its own
            task, and 5 times that shows data unlike the task's.
        margin: Unless round bumps serve the matrix that they were checked on, the screen allows
            for a narrow source that does this much worse than the probes.
        screened_share: The screen first takes a prediction's size from this share of the rows.
            That is a lower bound, about half of the size, and mostly enough.
        uniform_double, uniform_single: A field that varies by less than this share of its level is
            constant to rounding. Each is near the root of the type's precision.
        uniform_links: The same between neighbours, on a mesh of a thousand cells across.
        restarts: `solve` checks the true residual, and starts again from it at most so often.
        worst_residual: Rounding excuses no relative residual over this. It would take a condition
            number of 1e11, which means a resonance.
    """

    good: float = 0.007
    good_bumps_3d: float = 0.02
    unchanged: float = 1.05
    refined: float = 0.002
    most_passes: int = 16
    poor: float = 0.047
    out_of_range: float = 0.25
    margin: float = 3.0
    screened_share: float = 0.25
    uniform_double: float = 1e-7
    uniform_single: float = 2e-4
    uniform_links: float = 1e-10
    restarts: int = 3
    worst_residual: float = 1e-4


@dataclass(frozen=True)
class Derivatives:
    """Rows of coefficients without a tolerance, and the matrices that are kept for them.

    Attributes:
        field: The promised error of a row, and of a reading.
        energy: The error in energy where no derivative in k is taken: about that of one pass.
        gradient: That of u and of the adjoint where one is. The gradient in k is their product, so
            its error is about their sum, and 5% is promised.
        fewest_siblings: The Galerkin products of a block of 16 matrices cost as much as so many
            single ones.
        kept_entries: The latest matrices are kept up to so many entries on each rank: those of
            8 meshes of 100,000 unknowns in 3D. The last one is always kept.
        kept_matrices: Nor are more kept than a usual batch has.
        cells_on_host, cells_on_device: The finite volumes whose entries are formed at once. A
            derivative holds some hundred numbers for each, which on the host then stay in the
            cache.
    """

    field: float = 0.005
    energy: float = 0.1
    gradient: float = 0.02
    fewest_siblings: int = 6
    kept_entries: int = 12_000_000
    kept_matrices: int = 64
    cells_on_host: int = 2**13
    cells_on_device: int = 2**19


@dataclass(frozen=True)
class Sensors:
    """The readings of `Surrogate.observe`.

    Attributes:
        touching: A point this near to a cell, in units of its size, lies in it. Coordinates of
            seven digits, as in float32 or many mesh files, then count.
        off_a_surface: The same on a surface mesh, whose flat cells the true surface passes at up to
            this distance if it turns by a right angle over one cell.
        round_factor: A round of refinement cuts the adjoints' error by this, before the correction
            that measures it. One round then serves readings down to 2% of the usual one.
        rounds: With those corrections, so many rounds use up float64's digits.
        combinations: Errors are estimated from so many random sums over the sensors. They all come
            out 30 times too small, which uses up the last correction's gain, once in 20,000 times.
        adjoint_cost: An adjoint and the correction that measures it take so many times the steps of
            a load.
        few: With more sensors than this, BLAS multiplies by their adjoints as fast as our kernel.
    """

    touching: float = 1e-6
    off_a_surface: float = 0.25
    round_factor: float = 1e-4
    rounds: int = 3
    combinations: int = 3
    adjoint_cost: int = 2
    few: int = 64


@dataclass(frozen=True)
class Probing:
    """Finding how a compiled form depends on a Function, by assembling it for chosen values.

    Attributes:
        large: Probes are this many times the Function's own size, so that rounding in the rest of
            the form does not show in the slopes. A power of two adds no rounding itself.
        trial: A value that no usual function maps to itself, as a power does with 1.
        agreement: Two assemblies that agree to half of float64's digits are of the same form.
        rounding: Sums and mirror images of entries are exact to this share of their row's size, as
            `Rounding.row` says.
        window: Entries are sorted by their number of terms within windows of so many, whose values
            of k fit in the first-level cache.
    """

    large: float = 2.0**40
    trial: float = 0.7
    agreement: float = 1e-8
    rounding: float = ROUNDING.row * EPSILON
    window: int = 2048


@dataclass(frozen=True)
class Feedback:
    """The signs that a loop makes its loads from earlier predictions. They decide only a warning.

    The shares separate the loops that feed back from those that do not, in the tests of time loops.

    Attributes:
        samples, fewest_samples: The cells that are fitted; and the fewest for which a fit of 7
            terms means something, about 3 for each.
        exact: A linear fit that leaves less is exact, even for a copy in float32.
        distinct: Two quantities differ if they do by this share: 10 times `exact`.
        degree, close, better: A polynomial of this degree in u fits an input's change if it leaves
            under `close` of it, and under `better` of what the input's own past leaves.
        calls: A close fit or a moving flow counts once it has shown in so many calls in a row.
        same_ratio, unlike: Two ratios that agree to half of float64's digits do not do so by
            chance, unless u changed alike in their cells, to within `unlike`.
        tied_share, fewest_tied: An input is tied to u if such ratios show in more cells than both.
        flow_step: A velocity changes by less than this share of itself in one time step.
    """

    samples: int = 256
    fewest_samples: int = 24
    exact: float = 1e-6
    distinct: float = 1e-5
    degree: int = 8
    close: float = 0.01
    better: float = 0.03
    calls: int = 3
    same_ratio: float = 1e-8
    unlike: float = 1e-3
    tied_share: float = 0.05
    fewest_tied: int = 8
    flow_step: float = 0.5


PREDICTION, DERIVATIVES, SENSORS = Prediction(), Derivatives(), Sensors()
PROBING, FEEDBACK = Probing(), Feedback()
