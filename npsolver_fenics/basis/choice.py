"""Load the model that the user has named, or the default, and make its basis for a matrix."""

import copy
import sys
from collections.abc import Callable
from os import PathLike
from typing import Any, Literal

import numpy as np

from npsolver_fenics.basis.algebraic import basis_of, smoothed_aggregates
from npsolver_fenics.basis.geometry import Geometry
from npsolver_fenics.basis.inference import Network
from npsolver_fenics.basis.materials import corrected_weights
from npsolver_fenics.kernels.inspection import steep_rises
from npsolver_fenics.kernels.jit import unsigned
from npsolver_fenics.multilevel.basis import Basis
from npsolver_fenics.multilevel.parameters import BUMPS
from npsolver_fenics.multilevel.system import LinearSystem

type Use = Literal["one pass", "cycles", "coefficients"]
_CONTROLS = ("untrained", "algebraic")


class BasisMaker:
    """Makes the learned basis for a system. See `basis_maker`. All calls are collective.

    Attributes:
        for_passes: Whether the basis is for predictions, which gain most from a good one.
        algebraic_modes: The number of modes that the user has asked of the algebraic basis.
    """

    def __init__(
        self,
        model: Any,
        dimension: int | None,
        points: Callable[[], np.ndarray] | None,
        geometry: Callable[[LinearSystem], Geometry] | None,
        modes: int | None,
        use: Use,
        device: Any,
    ) -> None:
        self._control = model if isinstance(model, str) and model in _CONTROLS else None
        self._named = None if model is None or self._control else frozen_model(model, dimension)
        self._dimension, self._points, self._geometry = dimension or 0, points, geometry
        self._modes, self._use, self._device = modes, use, device
        self.for_passes = use == "one pass"
        self.algebraic_modes = modes if self._control == "algebraic" else None
        self._bumps: tuple[Geometry, Basis] | None = None
        self._last: tuple[LinearSystem, Basis] | None = None

    def serves(self, system: LinearSystem) -> bool:
        """Whether a network can shape this system's basis. None has been trained for vectors."""
        located = self._geometry if self._names_bumps() else self._points or self._geometry
        return (
            self._control != "algebraic"
            and self._dimension in (2, 3)
            and located is not None
            and system.fields is None
        )

    def __call__(self, system: LinearSystem) -> Basis:
        if self._last is None or self._last[0] is not system:
            is_default = self._named is None and self._geometry is not None
            if self._names_bumps() or (is_default and self._suits_bumps(system)):
                self._last = system, self._round_bumps(system)
            else:
                self._last = system, self._corrected_aggregates(system)
        return self._last[1]

    def made_for(self, system: LinearSystem) -> Basis | None:
        """The basis for this system, if it has been made."""
        return self._last[1] if self._last and self._last[0] is system else None

    def _names_bumps(self) -> bool:
        return self._named is not None and self._named.kind.startswith("galerkin")

    def _suits_bumps(self, system: LinearSystem) -> bool:
        """Whether the matrix is of one material, and its user's job pays for the dearer basis."""
        if self._use == "cycles":
            return False
        rows, sizes = system.rows, system.sizes * ~system.constrained
        rises = steep_rises(*unsigned(rows.matrix), rows.with_ghosts(sizes), BUMPS.one_material)
        return rows.comm.allreduce(rises) <= BUMPS.slivers * rows.width

    def _round_bumps(self, system: LinearSystem) -> Basis:
        from npsolver_fenics.basis.learned import bump_basis

        assert self._geometry is not None
        geometry = self._geometry(system)
        if self._bumps is None or self._bumps[0] is not geometry:
            network = self._network("general")
            self._bumps = (
                geometry,
                bump_basis(geometry, system.rows, network, self._modes, self._use),
            )
        return self._bumps[1]

    def _corrected_aggregates(self, system: LinearSystem) -> Basis:
        if self._points is not None:
            points = self._points()
        else:
            assert self._geometry is not None
            points = self._geometry(system).points
        aggregates = smoothed_aggregates(system.rows, self._modes)
        network = self._network("materials")
        weights = corrected_weights(aggregates, system.rows, points, self._dimension, network)
        return basis_of(aggregates, weights, self._control or "learned")

    def _network(self, family: str) -> Network | None:
        """The named model or the family's default, on its device; None for the control."""
        if self._control:
            return None
        device = self._device
        # To look for a GPU would take longer than the network does, unless torch is loaded anyway.
        if isinstance(device, str) or (device is None and "torch" in sys.modules):
            from npsolver_fenics.nn.devices import choose_device

            device = choose_device(device)
        if self._named is None and (device is None or device.type == "cpu"):
            return Network.shipped(family, self._dimension)
        model = self._named or frozen_model(f"{family}-{self._dimension}d", self._dimension)
        return Network.of(model.to(device))


def basis_maker(
    model: Any,
    *,
    dimension: int | None = None,
    points: Callable[[], np.ndarray] | None = None,
    geometry: Callable[[LinearSystem], Geometry] | None = None,
    modes: int | None = None,
    use: Use = "cycles",
    device: Any = None,
) -> BasisMaker:
    """Check and load a model, for a `Setup`. torch is loaded only if a model or a device is named.

    By default, the weights general-2d and general-3d shape round bumps for passes on one material.
    Otherwise materials-2d and materials-3d correct the algebraic basis.

    Args:
        model: None, "untrained", "algebraic", a shipped name, a weight file or a loaded model.
        dimension: That of the mesh, if there is one.
        points: Gives the rows' (n, 3) positions.
        geometry: Gives all that round bumps need to know of the mesh.
        modes: The size of the basis, if the user has chosen one.
        use: What the basis is mainly for, which decides its size.
        device: Where the network runs; by default on a GPU, if torch is loaded and sees one.
    """
    return BasisMaker(model, dimension, points, geometry, modes, use, device)


def frozen_model(model: Any, dimension: int | None) -> Any:
    """A copy, for inference only, of a model that shapes a basis on meshes of that dimension."""
    from torch import nn

    from npsolver_fenics.nn import load_model

    if isinstance(model, str | PathLike):
        model = load_model(model)
    elif isinstance(model, nn.Module) and hasattr(model, "kind"):
        model = copy.deepcopy(model)
    else:
        raise TypeError(
            "model must be a path, a shipped name or a model of this package, "
            f"not a {type(model).__name__}"
        )
    if model.kind == "direct":
        raise ValueError("this needs general weights, which shape a basis, not a direct model")
    if dimension not in (None, model.config.dimension):
        raise ValueError(
            f"the weights are for {model.config.dimension}D meshes; this one is {dimension}D"
        )
    return model.eval().requires_grad_(False)
