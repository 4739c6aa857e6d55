"""Keep the basis and the solvers in step with a changing problem, redoing only what is needed."""

import torch

from npsolver_fenics._support.threads import within_thread_count
from npsolver_fenics.adapters.discretisation import Discretisation
from npsolver_fenics.multilevel.equations import Equations
from npsolver_fenics.multilevel.prolongator import Prolongator
from npsolver_fenics.nn.galerkin import GalerkinModel
from npsolver_fenics.surrogate.adaptive import Checked, adapt, check, follow
from npsolver_fenics.surrogate.coarse_space import CoarseSpace, Use, most_modes, usual_modes
from npsolver_fenics.surrogate.placement import Placement
from npsolver_fenics.surrogate.screening import warn_if_poor
from npsolver_fenics.surrogate.solution_map import SolutionMap

HOST = torch.device("cpu")


class Predictor:
    """It serves one geometry, and makes each part on first use. All calls are collective."""

    def __init__(
        self,
        system: Discretisation,
        model: GalerkinModel | None,
        modes: int | None,
        control: bool,
        use: Use,
    ) -> None:
        """The `control` has the size and sweeps that `model` ends with, and zero output.

        A basis for coefficients is not adapted to the present k, which is about to change.
        """
        self.system, self.geometry = system, system.geometry
        self._model, self._modes, self._control = model, modes, control
        self._use = use
        self._placements: dict[torch.device, Placement] = {}
        self._plain: dict[bool, CoarseSpace] = {}
        self._adapted: Checked | None = None
        self._current: tuple[Equations, Checked] | None = None

    def on(self, device: torch.device) -> Placement:
        """The system as it was last updated, on the back end for that device."""
        device = device if self.system.comm.size == 1 else HOST
        if device not in self._placements:
            self._placements[device] = Placement(self.system, device, self._for_cycles)
        self._placements[device].hierarchy.follow(self.system.equations)
        return self._placements[device]

    def coarse(self) -> CoarseSpace:
        """The basis that is in use."""
        return self.plain() if self._adapted is None else self._adapted.coarse

    def made(self) -> CoarseSpace | None:
        """`coarse`, if it has been needed. Not collective."""
        return self._adapted.coarse if self._adapted else self._plain.get(not self._control)

    def plain(self, trained: bool = False) -> CoarseSpace:
        """The basis that knows nothing of the operator. A control's is not `trained`."""
        trained = trained or not self._control
        if trained not in self._plain:
            A, modes = self.system.equations.rows, self._modes
            usual = usual_modes(A.width, self.geometry.dimension, self._use)
            modes = min(modes or usual, most_modes(A.width))
            with within_thread_count():
                model = self._model if trained else None
                self._plain[trained] = CoarseSpace.of(self.geometry, A, modes, model)
        return self._plain[trained]

    def one_pass(self, placement: Placement) -> Checked:
        """The linear map for the present operator, and what is known of its error."""
        equations, host = self.system.equations, self.on(HOST)
        if self._current is None or self._current[0] is not equations:
            if self._adapted is None and self._use == "coefficients":
                self._adapted = check(host, self.plain())._replace(error=0.0)
            checked = self._adapted and follow(host, self._adapted)
            self._current = equations, checked or self._adapt(host)
            if checked is None and self._model is not None:
                error, modes = self._current[1].error, self.coarse().prolongator.modes
                warn_if_poor(error, "on this problem the surrogate's self-check", modes)
        checked = self._current[1]
        if placement is host:
            return checked

        def moved() -> Checked | None:
            if checked.cycles and self._adapted:
                return follow(placement, self._adapted)
            return checked._replace(map=SolutionMap(placement, checked.coarse))

        if (found := placement.kept("one pass", moved, checked)) is None:
            self._current = equations, self._adapt(host)
        return found or self.one_pass(placement)

    def _for_cycles(self) -> tuple[Prolongator, int]:
        return self.coarse().for_cycles()

    def _adapt(self, host: Placement) -> Checked:
        before, A = self.coarse(), self.system.equations.rows
        with within_thread_count():
            checked = adapt(host, self.plain(trained=True), self._model, self._modes)
            if self._control:
                coarse, untrained = checked.coarse, self.plain()
                if coarse.learned is not self.plain(trained=True).learned:
                    untrained = CoarseSpace.of(self.geometry, coarse.graph, coarse.requested, None)
                checked = check(host, untrained.swept(A, coarse.sweeps))
        self._adapted = checked
        if checked.coarse.prolongator is not before.prolongator:
            for placement in self._placements.values():
                placement.hierarchy.forget_basis()
        return checked
