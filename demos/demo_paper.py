"""The paper's method on one of its problems:  python demo_paper.py [TASK] [CELLS_PER_SIDE]

A boundary-aware Transolver, trained without labels, maps the source straight to u. TASK is
dirichlet, neumann, random-bc, cube, plate, variable-coefficient or helmholtz. The prediction, the
reference and the error go to paper.png; the cube is shown in two sections through its hole.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import npsolver_fenics as nps
from npsolver_fenics.fv import BoundaryKind
from npsolver_fenics.training import paper_cases

task = sys.argv[1] if len(sys.argv) > 1 else "random-bc"
case = next(paper_cases(task, resolution=int(sys.argv[2]) if len(sys.argv) > 2 else None))
problem, grid = case.problem, case.grid

prediction = nps.Surrogate(problem, f"direct-{task}").predict().x.array.copy()
reference = problem.solve().x.array
difference = prediction - reference
error = np.linalg.norm(difference) / np.linalg.norm(reference)
print(f"true error: {error:.2%}")

shared, worst = {"clim": (reference.min(), reference.max())}, abs(difference).max()
fields = [
    ("Prediction", prediction, shared),
    ("Reference (PETSc, converged)", reference, shared),
    (f"Error: {error:.2%}", difference, {"cmap": "RdBu_r", "clim": (-worst, worst)}),
]
boundary = problem.system.boundary
held = boundary.centroids[boundary.kind == BoundaryKind.DIRICHLET]
# A section is the axis that it cuts, and the layer of cells that it shows.
sections = [(2, 0)]
if task == "cube":
    sections = [(2, grid.shape[2] // 2), (1, int(held[:, 1].mean() / grid.spacing))]

height = 0.6 + 3 * len(sections) * grid.shape[1] / grid.shape[0]
figure, rows = plt.subplots(
    len(sections), 3, figsize=(12, height), squeeze=False, layout="compressed"
)
edges = "u is given on the black edges" if len(held) else "every edge is insulated"
figure.suptitle(f"direct-{task} on {len(reference):,} cells; {edges}")
for panels, (cut, layer) in zip(rows, sections, strict=True):
    marks = np.delete(held[held[:, cut] // grid.spacing == layer], cut, 1)
    for axes, (title, values, colours) in zip(panels, fields, strict=True):
        cells = np.full(grid.shape, np.nan)
        cells[tuple(grid.indices.T)] = values
        image = np.atleast_3d(cells).take(layer, cut)
        extent = grid.spacing * np.array([0, image.shape[0], 0, image.shape[1]])
        figure.colorbar(axes.imshow(image.T, origin="lower", extent=extent, **colours))
        axes.plot(*marks.T, "ks", markersize=2, clip_on=False)
        axes.set(title=title, facecolor="0.85", xlabel="x", ylabel="y" if cut == 2 else "z")
figure.savefig("paper.png", dpi=120)
print("Wrote paper.png")
