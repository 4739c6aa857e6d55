"""Boundary conditions, and the facets and data they come to on a mesh."""

from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from enum import IntEnum
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from npsolver_fenics._conformity import warn_of_false_boundaries
from npsolver_fenics._support.collective import raise_together
from npsolver_fenics.errors import warn_of_accuracy
from npsolver_fenics.fv.geometry import (
    Floats,
    Indices,
    boundary_geometry,
    describe_point,
    facets_of_cells,
)
from npsolver_fenics.fv.markers import count_once, located, marked_sides, warn_of_interior_facets
from npsolver_fenics.fv.sampling import warn_if_missed
from npsolver_fenics.fv.values import Field, Sites, Value

type Where = ArrayLike | Callable[[Floats], Any]


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """u = `value` on `where`: local facet indices, or a marker `x -> bool` as in DOLFINx."""

    where: Where
    value: Value
    _: KW_ONLY
    name: str | None = None  #: what error messages call the condition


@dataclass(frozen=True, eq=False)
class Neumann:
    """k ∂u/∂n = `flux` on `where`. n points outward, so a positive flux enters the domain."""

    where: Where
    flux: Value
    _: KW_ONLY
    name: str | None = None  #: what error messages call the condition


@dataclass(frozen=True, eq=False)
class Robin:
    """k ∂u/∂n = `h` (`ambient` − u) on `where`, with h ≥ 0."""

    where: Where
    h: Value
    ambient: Value
    _: KW_ONLY
    name: str | None = None  #: what error messages call the condition


type Condition = Dirichlet | Neumann | Robin


class BoundaryKind(IntEnum):
    """The condition on a facet. An insulated one is NEUMANN with zero flux."""

    NEUMANN = 0
    DIRICHLET = 1
    ROBIN = 2


@dataclass(frozen=True)
class _Patch:
    condition: Condition
    name: str
    kind: BoundaryKind
    members: Indices  # positions among the exterior facets
    value: Field
    h: Field | None


class Boundary:
    """The nb exterior facets that this rank owns, with their conditions. Collective to build.

    Attributes:
        facets: (nb,) the mesh's facet indices, ascending.
        cells: (nb,) the owned row of each facet's cell.
        centroids, normals: (nb, 3); normals point outward.
        areas: (nb,)
        kind: (nb,) values of `BoundaryKind`.
        h: (nb,) the Robin coefficient, zero elsewhere.
        values: (nb,) the Dirichlet value, the flux or the ambient value.
    """

    def __init__(self, mesh: Mesh, bcs: Iterable[Condition]) -> None:
        self._mesh = mesh
        self._measure()
        self._keep([self._patch(bc, *self._locate(bc, f"bcs[{i}]")) for i, bc in enumerate(bcs)])
        warn_of_false_boundaries(mesh, (self.facets[patch.members] for patch in self._patches))

    def follow_mesh(self) -> None:
        """Measure the facets and sample their data again, after the mesh has moved. Collective.

        A condition stays on its facets, as a DOLFINx condition stays on its unknowns.
        """
        self._measure()
        self._keep([self._patch(old.condition, old.name, old.members) for old in self._patches])
        for patch in self._patches:
            if callable(marker := patch.condition.where):
                now = marked_sides(self._mesh, marker, self.cells, self.geometry.sides)
                others = self._mesh.comm.allreduce(int(now.sum() - now[patch.members].sum()))
                if others:
                    warn_of_accuracy(
                        f"the mesh has moved, and the marker of {patch.name} now holds on "
                        f"{others} other boundary facets. The condition stays on the facets that "
                        "it had: to choose them anew, build a new problem"
                    )

    def gather(self) -> None:
        """Check the conditions' fields and copy them into `kind`, `h` and `values`."""
        writer = np.full(len(self.facets), -1)
        for number, patch in enumerate(self._patches):
            patch.value.require_finite()
            values, h = patch.value.values, np.zeros(len(patch.members))
            if patch.h is not None:
                patch.h.require_finite()
                patch.h.require((h := patch.h.values) >= 0, "zero or positive")
            members = patch.members
            clash = (writer[members] >= 0) & ~(
                (self.kind[members] == patch.kind)
                & _agree(self.values[members], values)
                & _agree(self.h[members], h)
            )
            if clash.any():
                facet = members[site := clash.argmax()]
                earlier = _formula(self.kind[facet], self.h[facet], self.values[facet])
                raise ValueError(
                    f"the conditions {self._patches[writer[facet]].name} and {patch.name} "
                    f"contradict each other at {describe_point(self.centroids[facet])}: "
                    f"{earlier} against {_formula(patch.kind, h[site], values[site])}"
                )
            writer[members], self.kind[members] = number, patch.kind
            self.values[members], self.h[members] = values, h

    def warn_of_missed_fluxes(self, least: float) -> None:
        """Warn of each flux, of a power over `least`, that its samples misjudge. Collective."""
        for patch in self._patches:
            if patch.kind == BoundaryKind.NEUMANN and self._mesh.topology.dim > 1:
                warn_if_missed(patch.value, self.areas[patch.members], least)

    def uniform(self) -> np.ndarray:
        """(nb,) whether a facet's condition is, and stays, the same all over. Collective."""
        mask = np.zeros(len(self.facets), dtype=bool)
        for patch in self._patches:
            if patch.value.is_uniform() and (patch.h is None or patch.h.is_uniform()):
                mask[patch.members] = True
        return mask

    def select(self, where: Where, name: str) -> tuple[Indices, Indices]:
        """Which exterior facets `where` names, and which interior ones. Collective.

        The first are positions in this object's arrays; the second are the mesh's indices of
        facets of owned cells. A marker names exterior facets, or if it meets none, interior ones.
        """
        mesh, comm, tdim = self._mesh, self._mesh.comm, self._mesh.topology.dim
        chosen = dolfinx.la.vector(mesh.topology.index_map(tdim - 1), 1, np.int32)
        if callable(where):
            for locate in (dolfinx.mesh.locate_entities_boundary, dolfinx.mesh.locate_entities):
                chosen.array[located(mesh, locate, where, name)] = 1
                if comm.allreduce(chosen.array.any(), MPI.LOR):
                    break
        else:
            with raise_together(comm):
                chosen.array[_listed(where, len(chosen.array), name)] = 1
        # A facet counts if any rank that holds it names it.
        chosen.scatter_reverse(dolfinx.la.InsertMode.add)
        chosen.scatter_forward()
        named = chosen.array > 0
        if not comm.allreduce(named.any(), MPI.LOR):
            raise ValueError(self._no_match(where, name))
        exterior = np.flatnonzero(named[self.facets])
        if callable(where) and comm.allreduce(len(exterior)):
            sides = self.cells[exterior], self.geometry.sides[exterior]
            warn_of_interior_facets(mesh, where, name, *sides)
        named[self.facets] = False
        if not named.any():
            return exterior, np.empty(0, dtype=np.int32)
        mine = facets_of_cells(mesh)[: mesh.topology.index_map(tdim).size_local]
        return exterior, np.unique(mine[named[mine]])

    def _measure(self) -> None:
        self.geometry = geometry = boundary_geometry(self._mesh)
        self.facets, self.cells, self.areas = geometry.facets, geometry.cells, geometry.areas
        self.centroids, self.normals = geometry.centroids, geometry.normals
        self.kind = np.zeros(len(self.facets), dtype=np.int8)
        self.h, self.values = np.zeros(len(self.facets)), np.zeros(len(self.facets))

    def _keep(self, patches: list[_Patch]) -> None:
        self._patches = patches
        self.value_fields = [patch.value for patch in patches]
        self.h_fields = [patch.h for patch in patches if patch.h is not None]

    def _locate(self, bc: Condition, name: str) -> tuple[str, Indices]:
        """What messages call a condition, and the positions of its facets."""
        if not isinstance(bc, Dirichlet | Neumann | Robin):
            raise TypeError(
                f"{name} must be a Dirichlet, Neumann or Robin of this package, "
                f"not a {type(bc).__name__}"
            )
        name = bc.name or f"{name} ({type(bc).__name__})"
        members, interior = self.select(bc.where, name)
        if self._mesh.comm.allreduce(len(interior)):
            count = count_once(self._mesh, interior)
            raise ValueError(
                f"{name} names interior facets, {count} in all, but a condition can only be set "
                "on the boundary"
            )
        return name, members

    def _patch(self, bc: Condition, name: str, members: Indices) -> _Patch:
        geometry = self.geometry
        sites = Sites(
            self._mesh,
            geometry.centroids[members],
            geometry.points,
            geometry.weights[members],
            geometry.cells[members],
            geometry.sides[members],
        )
        if isinstance(bc, Dirichlet):
            value = Field(f"the value of {name}", bc.value, sites)
            return _Patch(bc, name, BoundaryKind.DIRICHLET, members, value, None)
        if isinstance(bc, Neumann):
            flux = Field(f"the flux of {name}", bc.flux, sites)
            return _Patch(bc, name, BoundaryKind.NEUMANN, members, flux, None)
        ambient = Field(f"the ambient value of {name}", bc.ambient, sites)
        return _Patch(
            bc, name, BoundaryKind.ROBIN, members, ambient, Field(f"h of {name}", bc.h, sites)
        )

    def _no_match(self, where: Where, name: str) -> str:
        x, comm = self._mesh.geometry.x, self._mesh.comm
        low = np.min(comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
        high = np.max(comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)
        selector = "empty list of facets"
        if callable(where):
            selector = f"marker {getattr(where, '__name__', type(where).__name__)}"
        groups = getattr(self._mesh, "_facet_group_listing", None)  # left there by `read_mesh`
        return (
            f"the {selector} of {name} matched no facets; the mesh reaches from "
            f"{describe_point(low)} to {describe_point(high)}"
        ) + (f". Facet groups: {groups}" if groups else "")


def _listed(where: Any, count: int, name: str) -> Indices:
    facets = np.asarray(list(where) if isinstance(where, set | frozenset) else where)
    if facets.ndim == 0 or (facets.size and facets.dtype.kind not in "iu"):
        given = repr(where) if facets.ndim == 0 else f"an array of {facets.dtype}"
        raise TypeError(
            f"{name} needs an array of facet indices or a marker x -> bool, not {given}; "
            "for a group's name or tag, pass read_mesh(...).facets(name)"
        )
    outside = facets[(facets < 0) | (facets >= count)]
    if outside.size:
        raise ValueError(
            f"{name} names facet {outside[0]}, but the local facets are numbered 0 to {count - 1}"
        )
    return facets.astype(np.int32).ravel()


def _agree(first: Floats, second: Floats) -> np.ndarray:
    return np.abs(first - second) <= 1e-12 * np.abs(second).max(initial=0)


def _formula(kind: int, h: float, value: float) -> str:
    if kind == BoundaryKind.DIRICHLET:
        return f"u = {value:.12g}"
    return f"k du/dn = {h:g} ({value:.12g} - u)" if kind else f"k du/dn = {value:.12g}"
