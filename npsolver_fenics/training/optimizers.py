"""The two optimiser recipes. Their schedules are functions of the step alone."""

import math
from collections import defaultdict
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from npsolver_fenics.training.config import TrainingConfig

_MOMENTUM = 0.95


class Optimizer:
    """``adam``: the paper's Adam with one cycle. ``muon``: Muon and Adam with linear decay.

    Muon takes the matrices of the backbone's blocks, and those of encoders whose many inputs are
    correlated. Adam takes all other parameters. The update is that of
    ``torch.optim.Muon`` with "match_rms_adamw". That class takes one matrix at a time, which costs
    a sixth of a small model's step; here matrices of one shape go together.
    """

    def __init__(self, model: nn.Module, config: TrainingConfig) -> None:
        self._config = config
        by_shape, others = defaultdict(list), []
        correlated = config.enriched or config.task.startswith("materials")
        for name, parameter in model.named_parameters():
            for_muon = "blocks." in name or (correlated and "encoder." in name)
            if config.optimizer == "muon" and for_muon and parameter.ndim == 2:
                by_shape["muon/{}x{}".format(*parameter.shape)].append(parameter)
            else:
                others.append(parameter)
        self._adam = torch.optim.Adam(others, fused=True)
        self._matrices = dict(by_shape)
        self._momenta = {key: torch.zeros_like(torch.stack([*v])) for key, v in by_shape.items()}

    def schedule(self, step: int) -> tuple[float, float]:
        """The learning rate and Adam's β₁ at a step, counted from 0."""
        steps, peak = self._config.steps, self._config.learning_rate
        if self._config.optimizer == "muon":
            return peak * min((step + 1) / (0.02 * steps), 1 - step / steps), 0.9
        # torch's OneCycleLR with a 10% warm-up, which itself divides by zero on a run of 10 steps.
        top = 0.1 * steps - 1
        if step < top:
            floor, height = peak / 25, math.sin(math.pi / 2 * step / top) ** 2
        else:
            floor, height = peak / 25e4, math.cos(math.pi / 2 * (step - top) / (0.9 * steps)) ** 2
        return floor + (peak - floor) * height, 0.95 - 0.1 * height

    @torch.no_grad()
    def step(self, step: int) -> None:
        """Update the parameters from their gradients."""
        rate, beta = self.schedule(step)
        self._adam.param_groups[0].update(lr=rate, betas=(beta, 0.999))
        self._adam.step()
        for key, matrices in self._matrices.items():
            gradients = torch.stack(
                [torch.zeros_like(m) if m.grad is None else m.grad for m in matrices]
            )
            momentum = self._momenta[key].lerp_(gradients, 1 - _MOMENTUM)
            updates = _orthogonalised(gradients.lerp_(momentum, _MOMENTUM))
            for matrix, update in zip(matrices, updates, strict=True):
                matrix.sub_(update, alpha=0.2 * rate * math.sqrt(max(matrix.shape)))

    def state(self) -> dict[str, Tensor]:
        """All that the optimisers remember, as named tensors."""
        return self._momenta | {
            f"adam/{index}/{name}": tensor
            for index, moments in self._adam.state_dict()["state"].items()
            for name, tensor in moments.items()
        }

    def load_state(self, tensors: Mapping[str, Tensor]) -> None:
        """Take up what `state` gave."""
        adam = self._adam.state_dict()
        for key, tensor in tensors.items():
            if key in self._momenta:
                self._momenta[key].copy_(tensor)
            else:
                _, index, name = key.split("/")
                adam["state"].setdefault(int(index), {})[name] = tensor
        self._adam.load_state_dict(adam)


def _orthogonalised(matrices: Tensor) -> Tensor:
    """Push the singular values of each matrix towards 1, by five Newton-Schulz steps."""
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonalised(matrices.mT).mT
    x = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp(min=1e-7)
    for _ in range(5):
        gram = torch.bmm(x, x.mT)
        x = 3.4445 * x + torch.bmm(2.0315 * torch.bmm(gram, gram) - 4.775 * gram, x)
    return x
