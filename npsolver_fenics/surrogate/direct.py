"""Apply a direct model to a finite-volume problem of the task it was trained on."""

import warnings
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from npsolver_fenics.errors import AccuracyWarning
from npsolver_fenics.fv.conditions import BoundaryKind
from npsolver_fenics.fv.system import FiniteVolumeSystem
from npsolver_fenics.nn.direct import DirectModel
from npsolver_fenics.nn.inputs import LAYOUTS, SIDE, DirectInputs

_SLACK = 1e-5


class DirectMap:
    """Sources and boundary values to cell values, by one pass of a `DirectModel`. Serial only.

    The map follows later changes of ``system``, once that has been updated.

    Raises:
        ValueError: If the problem is outside the model's task; the message says how.
    """

    def __init__(
        self, model: DirectModel, system: FiniteVolumeSystem, device: torch.device | str
    ) -> None:
        self._model, self._system, self._task = model.to(device), system, model.config.task
        self._require_task()

    def __call__(self, sources: Tensor, boundary_values: Tensor | None = None) -> Tensor:
        """Map sources (batch, n) to u (batch, n), of the same type and on the same device.

        ``boundary_values`` (batch, nb) replace ``system.boundary.values``. The map is
        differentiable in both, but not linear: data unlike the task's raise `AccuracyWarning`.
        """
        system, weight = self._system, self._model.backbone.head.weight
        if self._versions != (system.operator_version, system.boundary_version):
            self._require_task()
        inputs = direct_inputs(system, weight)._replace(sources=sources.to(weight))
        if boundary_values is not None:
            inputs = inputs._replace(values=boundary_values.to(weight))
        self._check_data(sources.detach(), inputs.values.detach(), inputs.dirichlet)
        level = inputs.values.new_zeros(())
        if self._model.config.potentials and LAYOUTS[self._task].boundary_values:
            # A constant added to all Dirichlet values adds itself to u, so only their spread has
            # to be like training's.
            level = inputs.values.sum(1, True) / inputs.dirichlet.sum()
            inputs = inputs._replace(values=inputs.values - level * inputs.dirichlet)
        u = self._model(inputs).to(sources) + level.to(sources)
        # The cells are equal, so this is the volume-weighted mean.
        return u - u.mean(1, keepdim=True) if system.floating.any() else u

    def _require_task(self) -> None:
        for expected in _unmet(self._task, self._system):
            raise self._refusal(expected)
        self._versions = (self._system.operator_version, self._system.boundary_version)

    def _check_data(self, sources: Tensor, values: Tensor, dirichlet: Tensor) -> None:
        layout = LAYOUTS[self._task]
        if (values * (1 - dirichlet * layout.boundary_values)).any():
            raise self._refusal("zero boundary values and fluxes")
        balanced = self._task in ("neumann", "random-bc", "cube")
        if balanced and (sources.mean(1).abs() > 0.01 * sources.abs().amax(1)).any():
            self._warn("sources with a mean of zero")
        if self._model.config.potentials:
            for known in _unseen(self._task, self._system, sources, values[:, dirichlet[0] > 0]):
                self._warn(known)
        if self._model.config.responses:
            return  # Such a model scales its data itself.
        if layout.omega:
            name, sizes = "total", sources.sum(1) * self._system.volumes[0]
        elif self._task == "plate":
            name, sizes = "mean", sources.mean(1)
        else:
            name, sizes = "peak", sources.abs().amax(1)
        if len(unlike := sizes[(sizes < 0.4) | (sizes > 2)]):
            self._warn(f"sources with a {name} near 1, not {unlike[0]:.3g}")
        if (values.abs() > 5).any():
            self._warn("boundary values between -5 and 5")

    def _refusal(self, expected: str) -> ValueError:
        return ValueError(
            f"this direct model knows only the task {self._task!r}, which has {expected}; "
            "the general weights (the default model) have no such limit"
        )

    def _warn(self, known: str) -> None:
        warnings.warn(f"this direct model was trained on {known}", AccuracyWarning, stacklevel=5)


def direct_inputs(system: FiniteVolumeSystem, like: Tensor) -> DirectInputs:
    """A copy of the system's data as a batch of one, with the type and device of ``like``."""
    boundary, d = system.boundary, system.mesh.topology.dim
    cells = (system.centroids[:, :d], system.volumes, system.coefficient, system.source)
    faces = (boundary.centroids[:, :d], boundary.normals[:, :d], boundary.areas)
    conditions = (boundary.kind == BoundaryKind.DIRICHLET, boundary.values)
    return DirectInputs._make(torch.tensor(a).to(like)[None] for a in cells + faces + conditions)


def _unmet(task: str, system: FiniteVolumeSystem) -> Iterator[str]:
    """What the task has and the problem has not. Later checks rely on the earlier ones."""
    layout, boundary = LAYOUTS[task], system.boundary
    d = layout.dimension
    if system.comm.size > 1:
        yield "its whole mesh on one process"
    if system.mesh.topology.dim != d:
        yield f"{d} dimensions"
    x, normals = boundary.centroids[:, :d], boundary.normals[:, :d]
    far = np.array([SIDE, SIDE / 2] if layout.omega else [SIDE] * d)
    spacing = system.volumes[0] ** (1 / d)
    # The lowest tips of the jagged edge may be lost to the grid.
    if np.abs(x.max(0) - far).max() > _SLACK or np.abs(x.min(0)).max() > spacing + _SLACK:
        yield "a domain that spans " + ("[0, 2π] × [0, π]" if layout.omega else f"[0, 2π]^{d}")
    sizes = np.append(system.volumes / spacing**d, boundary.areas / spacing ** (d - 1))
    if np.abs(sizes - 1).max() > _SLACK:
        yield f"a uniform grid of {'squares' if d == 2 else 'cubes'}"
    if np.abs(system.reaction + layout.omega**2).max() > _SLACK:
        yield f"the reaction c = {0 - layout.omega**2:g}"
    if np.abs(np.log10(system.coefficient)).max() > 0.5 * layout.coefficient + _SLACK:
        yield "a coefficient between 0.316 and 3.16" if layout.coefficient else "the coefficient 1"
    if (boundary.kind == BoundaryKind.ROBIN).any():
        yield "no Robin boundary"
    dirichlet = boundary.kind == BoundaryKind.DIRICHLET
    if boundary.values[~dirichlet | (not layout.boundary_values)].any():
        yield "zero fluxes" if layout.boundary_values else "zero boundary values and fluxes"

    inner = np.minimum(x, far - x).min(1) > _SLACK
    if task == "cube":
        if not inner.any() or (dirichlet != inner).any():
            yield "a hole with u = 0, and insulated outer faces"
    elif task == "plate":
        if (dirichlet != (x[:, 1] < _SLACK)).any():
            yield "Dirichlet values on the bottom side, and nowhere else"
    elif task == "neumann" and dirichlet.any():
        yield "no Dirichlet boundary"
    elif task not in ("neumann", "random-bc") and not dirichlet.all():
        yield "u = 0 on the whole boundary"
    elif layout.omega:
        if not inner.any() or x[inner, 1].max() > SIDE / 16 + spacing:
            yield "a box with a jagged lower edge"
    elif ((x - far / 2) * normals).sum(1).min() < 0.1 * SIDE - spacing:
        yield "a square with only its corners cut away"


def _unseen(task: str, system: FiniteVolumeSystem, sources: Tensor, held: Tensor) -> Iterator[str]:
    """What all training problems had and these have not, though the model can be applied to them.

    ``held`` has the values on the Dirichlet faces. Lengths are compared to within a cell.
    """
    d = LAYOUTS[task].dimension
    spacing, x = system.volumes[0] ** (1 / d), system.boundary.centroids[:, :d]
    x = x[np.minimum(x, x.max(0) - x).min(1) > _SLACK]  # The faces that are off the box's sides.
    rounding = _SLACK * sources.abs().amax(1, True)
    if task in ("plate", "helmholtz") and (sources < -rounding).any():
        yield "sources that are nowhere negative"
    if task == "plate":
        if (held.amax(1) - held.amin(1) > (10 + _SLACK) * sources.mean(1).abs().to(held)).any():
            yield "boundary values that differ by at most 10 times the mean source"
        sides = np.ptp(x, axis=0) if len(x) else np.zeros(2)
        rectangle = np.allclose(
            [sides.prod(), 2 * sides.sum()], [SIDE**2 - system.volumes.sum(), len(x) * spacing]
        )
        if not (rectangle and len(x) and (abs(sides - SIDE / 4) <= 0.15 * SIDE + spacing).all()):
            yield "plates with one rectangular hole, whose sides are 10 to 40% of the plate's"
    elif task == "cube":
        radii = np.linalg.norm(x[:, :2] - x[:, :2].mean(0), axis=1)
        drilled = np.ptp(radii) <= 1.5 * spacing and np.ptp(x[:, 2]) > SIDE - 1.5 * spacing
        if not drilled or abs(radii.mean() - 0.1 * SIDE) > 0.05 * SIDE + spacing:
            yield "cubes with one round hole along z, whose diameter is 10 to 30% of the side"
    elif task == "variable-coefficient":
        if np.ptp(system.coefficient) == 0:
            yield "coefficients that vary; 'direct-dirichlet' serves k = 1"
    else:
        if ((sources.abs() > rounding).sum(1) > 1).any():
            yield "sources in one cell"
        teeth = SIDE / 16 - abs(x[:, 0] % (SIDE / 8) - SIDE / 16)
        if abs(x[:, 1] - teeth).max() > 1.5 * spacing or np.ptp(x[:, 0]) < SIDE * 7 / 8:
            yield "a lower edge with eight right-angled teeth"
