"""Reading on several ranks gives what one rank gives. Also the script that mpiexec runs."""

import sys
from itertools import cycle
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from mesh.samples import corners, square, write_heated_square, write_msh, write_periodic_square
from mesh.unjoined import FAULTS, HONEST, build
from support import run_python

import npsolver_fenics as nps
from npsolver_fenics._conformity import find_contacts
from npsolver_fenics.mesh import describe


def test_on_three_ranks(tmp_path):
    write_heated_square(tmp_path / "heated.msh")
    points, cells = square(1)
    write_msh(tmp_path / "two.msh", points, {"left": [[0, 2]], "lower": cells[:1], None: cells[1:]})
    write_msh(tmp_path / "one.msh", points, {"left": [[0, 2]], "lower": cells[1:]})
    write_msh(tmp_path / "stray.msh", points, {"wall": [[1, 2]], None: cells})
    write_msh(tmp_path / "flat.msh", points * [1, 0, 0], {None: cells})
    write_periodic_square(tmp_path / "periodic.msh")
    for n in (1, 6):
        points, cells = square(n)
        x = points[cells].mean(axis=1)
        data = {"x0": [x[:, 0]], "K": [(x[:, :, None] * x[:, None]).reshape(-1, 9)]}
        meshio.Mesh(points, {"triangle": cells}, cell_data=data).write(tmp_path / f"data{n}.vtu")
    result = run_python("-m", "mpi4py", __file__, tmp_path, ranks=3)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("done") == 3


def midpoints(mesh, dim, entities):
    return {tuple(x) for x in corners(mesh, dim, entities).mean(axis=1).round(12)}


def assert_same_groups(shared, whole):
    """Each rank has exactly those members of a group that it holds, as owner or as ghost."""
    assert describe(shared) == describe(whole)
    facet_names = [group.name for group in whole.facet_groups] + ["all", "ymax"]
    cell_names = [group.name for group in whole.cell_groups]
    for kind, dim, names in [("facets", 1, facet_names), ("cells", 2, cell_names)]:
        index_map = shared.mesh.topology.index_map(dim)
        everything = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        held = midpoints(shared.mesh, dim, everything)
        for name in names:
            expected = midpoints(whole.mesh, dim, getattr(whole, kind)(name)) & held
            assert midpoints(shared.mesh, dim, getattr(shared, kind)(name)) == expected


def assert_contacts_are_those_of_one_rank():
    names = "hanging tetrahedra", "patch on top", "unmerged", "crossed bars"
    faults = [FAULTS[name][0] for name in names]
    modes = cycle([dolfinx.mesh.GhostMode.none, dolfinx.mesh.GhostMode.shared_facet])
    for part in [HONEST["slit"], HONEST["one triangle"], *faults]:
        expected = find_contacts(build(*part))
        assert find_contacts(build(*part, MPI.COMM_WORLD, next(modes))) == expected


def assert_periodic_sides_are_warned_of(data):
    with pytest.warns(UserWarning, match=r"periodic.*4 facets of 'right', from \(1, 0\)"):
        nps.PoissonProblem(data.mesh, 0.0, bcs=[nps.Dirichlet(data.facets("left"), 0.0)])


def assert_cell_data_lie_on_their_cells(path):
    """Ghosts too, and on a rank without cells."""
    data, whole = nps.read_mesh(path), nps.read_mesh(path, MPI.COMM_SELF)
    count = len(data.mesh.topology.original_cell_index)
    x = corners(data.mesh, 2, np.arange(count, dtype=np.int32)).mean(axis=1)[:, :2]
    assert data.cell_data["x0"].x.array == pytest.approx(x[:, 0])
    assert data.cell_data["K"].x.array == pytest.approx((x[:, :, None] * x[:, None]).ravel())
    assert describe(data) == describe(whole)
    fine, whole = data.refine(), whole.refine()
    expected = whole.cell_data["x0"].x.array[np.argsort(whole.mesh.topology.original_cell_index)]
    found = fine.cell_data["x0"].x.array
    assert np.array_equal(found, expected[fine.mesh.topology.original_cell_index])


def main(folder):
    for name in ("data1.vtu", "data6.vtu"):
        assert_cell_data_lie_on_their_cells(folder / name)
    for name in ("two.msh", "one.msh", "heated.msh"):
        shared, whole = nps.read_mesh(folder / name), nps.read_mesh(folder / name, MPI.COMM_SELF)
        assert_same_groups(shared, whole)
    assert_same_groups(shared.refine(), whole.refine())
    assert shared.mesh.topology.index_map(2).num_ghosts > 0

    with dolfinx.io.XDMFFile(MPI.COMM_WORLD, folder / "saved.xdmf", "w") as file:
        file.write_mesh(shared.mesh)
    assert describe(nps.read_mesh(folder / "saved.xdmf")).boundary_facets == 64

    with pytest.raises(FileNotFoundError, match="absent"):
        nps.read_mesh(folder / "absent.msh")
    with pytest.raises(ValueError, match="degenerate"):
        nps.read_mesh(folder / "flat.msh")
    with pytest.raises(ValueError, match="matches no facets"):
        shared.facets("Left")
    with pytest.warns(UserWarning, match="'wall'"):
        nps.read_mesh(folder / "stray.msh")
    assert_contacts_are_those_of_one_rank()
    assert_periodic_sides_are_warned_of(nps.read_mesh(folder / "periodic.msh"))
    print("done")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
