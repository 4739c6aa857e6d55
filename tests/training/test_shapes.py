"""The random shapes of training."""

import numpy as np

from npsolver_fenics.training.general import shapes


def test_a_shape_that_gmsh_cannot_mesh_gives_way_to_the_next(monkeypatch):
    """The first is an extruded spline with a near cusp, on which gmsh alone goes on and on."""
    rng = np.random.default_rng([5, 174])
    rng.random(2)  # the task's draws of an operator and a size
    draw, drawn = shapes._draw, []
    monkeypatch.setattr(shapes, "_draw", lambda *arguments: drawn.append(draw(*arguments)))
    mesh = shapes.gmsh_shape(rng, 3, 2746).mesh
    assert len(drawn) > 1
    assert 0.4 < mesh.topology.index_map(3).size_global / 2746 < 2
