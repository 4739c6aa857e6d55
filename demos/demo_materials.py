"""Two materials from gmsh: a wall of brick (k = 0.7) behind foam (k = 0.04), with named groups.

The inside is at 20 °C, and the outside loses heat to air at −5 °C with h = 25. The layers are
resistances in series, so the loss is 25 / (0.2/0.7 + 0.1/0.04 + 1/25) = 8.847 W/m².
"""

import gmsh

import npsolver_fenics as nps

# isort: split
from dolfinx import fem

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.01)
occ = gmsh.model.occ
brick, foam = occ.addRectangle(0, 0, 0, 0.2, 1), occ.addRectangle(0.2, 0, 0, 0.1, 1)
occ.fragment([(2, brick)], [(2, foam)])
occ.synchronize()
gmsh.model.addPhysicalGroup(2, [brick], name="brick")
gmsh.model.addPhysicalGroup(2, [foam], name="foam")
gmsh.model.mesh.generate(2)
wall = nps.read_mesh(gmsh.model)
gmsh.finalize()

k = fem.Function(fem.functionspace(wall.mesh, ("DG", 0)))
k.x.array[wall.cells("brick")] = 0.7
k.x.array[wall.cells("foam")] = 0.04
inside, outside = wall.facets("xmin"), wall.facets("xmax")
bcs = [nps.Dirichlet(inside, 20.0), nps.Robin(outside, 25.0, -5.0)]
problem = nps.PoissonProblem(wall.mesh, 0.0, bcs=bcs, coefficient=k)

problem.solve()
print(f"heat loss, converged: {problem.outflow(outside):.4f}")
fast = nps.Surrogate(problem)
fast.predict()
print(f"heat loss, predicted: {problem.outflow(outside):.4f}")
print(f"estimated error of the predicted temperature: {fast.estimate_error():.3%}")
