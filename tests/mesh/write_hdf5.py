"""A script that writes the tests' HDF5 files, in a process that has not loaded DOLFINx."""

import sys
from pathlib import Path

import h5py
import meshio
import numpy as np
from mesh.decks import EXODUS, exodus_arrays

POINTS = np.array([(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (2, 1)], float)
QUADS = np.array([[0, 1, 4, 3], [1, 2, 5, 4]])


def write_med(folder):
    """Two squares with fields, and copies that have a polygon, a polyhedron or a second mesh."""
    tensors = np.array([[3.0, 1, 1, 2], [6, 2, 2, 4]])
    mesh = meshio.Mesh(POINTS, {"quad": QUADS}, cell_data={"k": [[0.5, 1.5]], "K": [tensors]})
    mesh.field_data["med:nom"] = [["k"], ["xx", "xy", "yx", "yy"]]
    for name in ("fields", "POG", "POE", "two"):
        mesh.write(folder / f"{name}.med")
        with h5py.File(folder / f"{name}.med", "a") as file:
            (step,) = file["ENS_MAA/mesh"].values()
            if name == "two":
                for group in ("ENS_MAA", "FAS"):
                    file.copy(f"{group}/mesh", f"{group}/other")
                file["ENS_MAA/other"].visititems(
                    lambda path, x: x.write_direct(2 * x[()]) if path.endswith("COO") else None
                )
            if name != "fields":
                del file["CHA"]
            if name in ("POG", "POE"):
                step[f"MAI/{name}/NOD"], step[f"MAI/{name}/INN"] = [2, 3, 6, 5], [1, 5]
            if name == "POE":
                del step["MAI/QU4"]
    points = np.vstack([np.zeros(3), np.eye(3), np.ones(3)])
    meshio.Mesh(points, {"tetra": [[0, 1, 2, 3]]}).write(folder / "sections.cgns")
    with h5py.File(folder / "sections.cgns", "a") as file:
        file.copy("Base/Zone1/GridElements", "Base/Zone1/More")


def write_unread_arrays(folder):
    """A tetrahedron with k on its cell and T at its points, in CGNS and in H5M."""
    mesh = meshio.Mesh(np.vstack([np.zeros(3), np.eye(3)]), {"tetra": [[0, 1, 2, 3]]})
    mesh.write(folder / "fields.cgns")
    with h5py.File(folder / "fields.cgns", "a") as file:
        for name, place, size in (("k", b"CellCenter", 1), ("T", b"Vertex", 4)):
            solution = file.create_group(f"Base/Zone1/Solution{size}")
            solution["GridLocation/ data"] = np.frombuffer(place, np.int8)
            solution[f"{name}/ data"] = np.ones(size)
    mesh.point_data["T"] = np.ones(4)
    mesh.write(folder / "fields.h5m")
    with h5py.File(folder / "fields.h5m", "a") as file:
        for name in ("k", "GLOBAL_ID"):
            file[f"tstt/elements/Tet4/tags/{name}"] = [1]


def main(folder):
    write_med(folder)
    write_unread_arrays(folder)
    cells = [("quad", QUADS), ("line", [[2, 5]])]
    tags = {"f": [np.array([1, 2], np.int32), np.array([7], np.int32)]}
    meshio.Mesh(POINTS, cells, cell_data=tags).write(folder / "meshio.xdmf")
    meshio.Mesh(POINTS, cells[:1], cell_data={"f": tags["f"][:1]}).write(folder / "meshio.hmf")
    with h5py.File(folder / "arrays.h5", "w") as file:
        file["times"] = np.array([POINTS + 9, POINTS]).astype(">f4")
        file["a group/flat"] = QUADS.ravel().astype(">u2")
        file["tags"] = np.array([1, 2], np.int8)
        file.create_dataset("vast", (10**10, 2), float, chunks=(1000, 2))
    arrays, kinds = exodus_arrays(*EXODUS)
    with h5py.File(folder / "netcdf4.e", "w") as file:
        for name, array in arrays.items():
            file[name] = array
        for name, kind in kinds.items():
            file[name].attrs["elem_type"] = np.bytes_(kind)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
