"""Choose a surrogate's kind of solution operator, and make one for each matrix and device."""

import copy
from os import PathLike
from typing import Any

import torch
from torch import nn

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics.adapters import Problem
from npsolver_fenics.adapters.discretisation import Discretisation
from npsolver_fenics.basis.choice import Use, basis_maker
from npsolver_fenics.fv import PoissonProblem
from npsolver_fenics.multilevel.basis import Basis
from npsolver_fenics.nn import DirectModel, load_model
from npsolver_fenics.nn.devices import choose_device
from npsolver_fenics.surrogate.direct import DirectMap
from npsolver_fenics.surrogate.operators import (
    DirectOperator,
    KrylovOperator,
    ReferenceOperator,
)
from npsolver_fenics.surrogate.passes import PassOperator
from npsolver_fenics.surrogate.placement import HOST, Loads, PlacedProblem

type Model = str | PathLike[str] | nn.Module | None


class Operators:
    """The solution operators of one surrogate. Construction and all calls are collective.

    Attributes:
        kind: Their class.
        system: The problem as they see it.
        home: The device that solves for the problem's own data.
    """

    def __init__(
        self,
        problem: Problem,
        system: Discretisation,
        model: Model,
        tolerance: float | None,
        modes: int | None,
        device: torch.device | None,
        use: Use,
    ) -> None:
        self._problem, self.system, self._tolerance = problem, system, tolerance
        dimension = system.u.function_space.mesh.topology.dim
        self.kind: type = PassOperator if tolerance is None else KrylovOperator
        with raise_together(system.comm):
            if isinstance(model, str | PathLike) and model not in ("untrained", "algebraic"):
                model = load_model(model)
            if isinstance(model, DirectModel):
                self.kind, self._direct = DirectOperator, self._direct_map(model, device)
            elif isinstance(problem, PoissonProblem) and not problem.system.cell_centred:
                self.kind = ReferenceOperator
            options = {"dimension": dimension, "modes": modes, "use": use, "device": device}
            self._maker = basis_maker(
                "algebraic" if self.kind is DirectOperator else model,
                points=lambda: system.points,
                geometry=lambda _: system.geometry,
                **options,
            )
        if self.kind is ReferenceOperator:
            self._maker = basis_maker("algebraic")
        self._keeps_basis, self._default = modes is not None, None
        if self.kind is PassOperator and isinstance(model, str) and model == "untrained":
            self._default = Operators(problem, system, None, None, modes, device, use)
        self._placed: dict[torch.device, PlacedProblem] = {}
        self._made: dict[torch.device, tuple[object, Any]] = {}
        self._dirichlet, self.home = system.dirichlet, self.device_for(device or HOST)

    def device_for(self, device: torch.device) -> torch.device:
        """Where tensors on that device are solved."""
        has_blocks = self.kind in (PassOperator, KrylovOperator)
        return device if has_blocks and self.system.comm.size == 1 else HOST

    def placed(self, device: torch.device) -> PlacedProblem:
        """The problem on that device, as it was last updated."""
        if self.system.dirichlet is not self._dirichlet:
            self._dirichlet, self._placed, self._made = self.system.dirichlet, {}, {}
        if device not in self._placed:
            self._placed[device] = PlacedProblem(self.system, self._maker, device)
        self._placed[device].follow()
        return self._placed[device]

    def operator(self, placed: PlacedProblem, warns: bool = True) -> Any:
        """The operator, of the class `kind`, for the matrix that `placed` has."""
        solver, last = self._made.get(placed.device, (None, None))
        if last is not None and solver is placed.solver:
            return last
        found: Any
        if self.kind is PassOperator:
            basis, count = placed.requested_basis() if self._keeps_basis else None, None
            if placed.device != self.home and (own := self.operator(self.placed(self.home))).basis:
                basis, count = own.basis, own.passes.count
            elif default := self._default:
                trained = default.operator(default.placed(placed.device), False)
                if trained.basis and trained.basis.name == "learned":
                    basis = placed.requested_basis()
                count = trained.passes.count
            found = PassOperator(Loads(placed, False), basis, last, count)
        elif self._tolerance is not None and self.kind is KrylovOperator:
            found = KrylovOperator(
                placed, self._tolerance, isinstance(self._problem, PoissonProblem)
            )
        elif self.kind is DirectOperator:
            found = DirectOperator(self._direct)
        else:
            found = ReferenceOperator(self._problem)
        self._made[placed.device] = placed.solver, found
        if warns and isinstance(found, PassOperator) and placed.device == self.home:
            found.warn_if_poor()
        return found

    def last_basis(self) -> Basis | None:
        """The basis that the problem's own data were last solved on. Not collective."""
        solver, operator = self._made.get(self.home, (None, None))
        placed = self._placed.get(self.home)
        if placed is None:
            return None
        return operator.basis if operator and solver is placed.solver else placed.solver.basis

    def _direct_map(self, model: DirectModel, device: torch.device | None) -> DirectMap:
        if not isinstance(self._problem, PoissonProblem):
            raise ValueError("a direct model serves only a PoissonProblem of its own task")
        if self._tolerance is not None:
            raise ValueError("a direct model makes one pass, and takes no tolerance")
        frozen = copy.deepcopy(model).eval().requires_grad_(False)
        return DirectMap(frozen, self._problem.system, device or choose_device(None))
