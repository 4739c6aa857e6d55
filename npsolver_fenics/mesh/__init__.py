"""Mesh files and gmsh models as DOLFINx meshes with named groups of cells and facets."""

from npsolver_fenics.mesh._description import Description, describe
from npsolver_fenics.mesh._read import read_mesh
from npsolver_fenics.mesh._tagged import Group, TaggedMesh

__all__ = ["Description", "Group", "TaggedMesh", "describe", "read_mesh"]
