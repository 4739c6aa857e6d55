"""The boundary-aware Transolver, the backbone of every model."""

from collections.abc import Callable
from dataclasses import asdict, dataclass

import numpy as np
import torch
from torch import Tensor, nn

Reduce = Callable[[Tensor], Tensor | None]

# Slice weights stay above e⁻⁴⁰: far below rounding, yet clear of slow denormal numbers.
_LOGIT_RANGE = 40.0


@dataclass(frozen=True)
class BackboneConfig:
    """Sizes of a `BATransolver`.

    ``boundary_slices=0`` gives the plain Transolver, in which interior and boundary points form
    one stream and share one set of slices.
    """

    interior_features: int
    boundary_features: int
    outputs: int = 1
    width: int = 64
    blocks: int = 2
    heads: int = 4
    slices: int = 16
    boundary_slices: int = 8

    def __post_init__(self) -> None:
        for name, size in asdict(self).items():
            least = 0 if name == "boundary_slices" else 1
            if type(size) is not int or size < least:
                raise ValueError(f"{name} must be an integer of at least {least}, not {size!r}")
        if self.heads > self.width:
            raise ValueError(f"a width of {self.width} is too small for {self.heads} heads")


class BATransolver(nn.Module):
    """Attention between soft slices of a domain's interior and of its boundary.

    The cost is linear in the number of points. ``head`` is the last linear layer.
    """

    def __init__(self, config: BackboneConfig) -> None:
        super().__init__()
        self.config = config
        width = config.width
        self.interior_encoder = _mlp(config.interior_features, 2 * width, width)
        self.boundary_encoder = _mlp(config.boundary_features, 2 * width, width)
        self.blocks = nn.ModuleList(_Block(config) for _ in range(config.blocks))
        self.norm = nn.LayerNorm(width)
        self.head = nn.Linear(width, config.outputs)
        for module in self.modules():
            if isinstance(module, nn.Linear):
                nn.init.normal_(module.weight, std=0.02)
                if module.bias is not None:
                    nn.init.zeros_(module.bias)

    def forward(
        self,
        interior: Tensor,
        boundary: Tensor,
        interior_weights: Tensor | None = None,
        boundary_weights: Tensor | None = None,
        reduce: Reduce | None = None,
    ) -> Tensor:
        """Map features (B, N, p) and (B, Nb, q) to outputs (B, N, outputs).

        The weights, (B, N) and (B, Nb), scale each point's share in the slice tokens. They default
        to 1; a point of weight 0, such as padding, gets an output but affects no other.

        With the points spread over several processes, ``reduce`` sums a contiguous tensor over
        them, in place or by returning the sum. The call is then collective, with one sum per
        block, and N and Nb may be 0.
        """
        points, context = self.interior_encoder(interior), self.boundary_encoder(boundary)
        if not self.config.boundary_slices:
            interior_weights = torch.cat(
                [_or_ones(interior_weights, interior), _or_ones(boundary_weights, boundary)], 1
            )
            points = torch.cat([points, context], 1)
        for block in self.blocks:
            points = block(points, context, interior_weights, boundary_weights, reduce)
        return self.head(self.norm(points[:, : interior.shape[1]]))

    def conditioned(
        self, sample: np.ndarray, boundary: np.ndarray, total: Callable[[np.ndarray], np.ndarray]
    ) -> Callable[[np.ndarray], np.ndarray]:
        """`forward` as a function of any points' features, from and to the host, in float32.

        The slice tokens are those of the (N, p) `sample` and the (Nb, q) `boundary`. `total` sums
        an array over the processes. Only this call is collective, and not the function's.
        """
        weight, tokens = self.head.weight, []

        def record(sums: Tensor) -> Tensor:
            tokens.append(torch.from_numpy(total(sums.cpu().numpy())).to(sums))
            return tokens[-1]

        @torch.no_grad()
        def run(features: np.ndarray, walls: np.ndarray, reduce: Reduce) -> np.ndarray:
            streams = (torch.from_numpy(each).to(weight)[None] for each in (features, walls))
            return self(*streams, reduce=reduce)[0].float().cpu().numpy()

        def outputs(features: np.ndarray) -> np.ndarray:
            replay = iter(tokens)
            return run(features, boundary[:0], lambda _: next(replay))

        run(sample, boundary, record)
        return outputs


class _Block(nn.Module):
    """Slice, attend, deslice, feed forward.

    The maps ``to_position``, ``to_content`` and ``to_output`` are linear, so they are applied to
    the few slices and not to the many points. That leaves three plain matrix products per point.
    """

    def __init__(self, config: BackboneConfig) -> None:
        super().__init__()
        width, self.heads = config.width, config.heads
        head_size = width // self.heads
        self.norm = nn.LayerNorm(width)
        self.to_position = nn.Linear(width, self.heads * head_size)
        self.to_content = nn.Linear(width, self.heads * head_size)
        self.to_slices = nn.Linear(head_size, config.slices)
        self.boundary_aware = config.boundary_slices > 0
        if self.boundary_aware:
            self.boundary_norm = nn.LayerNorm(width)
            self.to_boundary_slices = nn.Linear(head_size, config.boundary_slices)
        self.temperature = nn.Parameter(torch.full((self.heads,), 0.5))
        self.to_query = nn.Linear(head_size, head_size, bias=False)
        self.to_key = nn.Linear(head_size, head_size, bias=False)
        self.to_value = nn.Linear(head_size, head_size, bias=False)
        self.to_output = nn.Linear(self.heads * head_size, width)
        self.feed_norm = nn.LayerNorm(width)
        self.feed = _mlp(width, width, width)

    def forward(
        self,
        points: Tensor,
        context: Tensor,
        weights: Tensor | None,
        context_weights: Tensor | None,
        reduce: Reduce | None,
    ) -> Tensor:
        points = self.norm(points)  # As published, the skip connection carries the normed stream.
        shares = self._shares(points, self.to_slices)
        sums = _slice_sums(shares, points, weights)
        if self.boundary_aware:
            context = self.boundary_norm(context)
            context_shares = self._shares(context, self.to_boundary_slices)
            sums = torch.cat([sums, _slice_sums(context_shares, context, context_weights)], 2)
        if reduce is not None and (total := reduce(sums)) is not None:
            sums = total

        tokens = _per_head(sums, self._by_head(self.to_content).mT) / (sums[..., -1:] + 1e-5)
        queries = self.to_query(tokens)[:, :, : shares.shape[2]]
        tokens = nn.functional.scaled_dot_product_attention(
            queries, self.to_key(tokens), self.to_value(tokens)
        )
        updates = _per_head(tokens, self.to_output.weight.T.unflatten(0, (self.heads, -1)))
        # A point's shares sum to one in each head, so the bias can ride on the slices.
        updates = updates + self.to_output.bias / self.heads
        points = torch.baddbmm(points, shares.flatten(1, 2).mT, updates.flatten(1, 2))
        return points + self.feed(self.feed_norm(points))

    def _by_head(self, layer: nn.Linear) -> Tensor:
        """A layer's weight with its bias as a last column: (heads, head size, width + 1)."""
        return torch.cat([layer.weight, layer.bias[:, None]], 1).unflatten(0, (self.heads, -1))

    def _shares(self, points: Tensor, to_slices: nn.Linear) -> Tensor:
        """Each point's share in each slice: (B, heads, slices, N), summing to 1 over slices."""
        affine = torch.bmm(
            to_slices.weight.expand(self.heads, -1, -1), self._by_head(self.to_position)
        )
        temperature = self.temperature.view(-1, 1, 1)
        weight = (affine[..., :-1] / temperature).flatten(0, 1)
        bias = ((affine[..., -1:] + to_slices.bias[:, None]) / temperature).flatten(0, 1)
        logits = torch.bmm(weight.expand(len(points), -1, -1), points.mT).add_(bias)
        by_head = (self.heads, to_slices.out_features)
        values = logits.detach().unflatten(1, by_head)
        values.clamp_(min=values.amax(2, keepdim=True) - _LOGIT_RANGE)
        return logits.unflatten(1, by_head).softmax(2)


def _slice_sums(shares: Tensor, points: Tensor, weights: Tensor | None) -> Tensor:
    """Σ share · weight · (point, 1) over the points: (B, heads, slices, width + 1)."""
    rows = shares.flatten(1, 2)
    if weights is not None:
        rows = rows * weights[:, None].to(rows.dtype)
    sums = torch.cat([torch.bmm(rows, points), rows.sum(2, keepdim=True)], 2)
    return sums.unflatten(1, shares.shape[1:3])


def _per_head(tokens: Tensor, matrices: Tensor) -> Tensor:
    """Multiply tokens (B, heads, slices, k) by each head's matrix, (heads, k, n)."""
    rows = torch.bmm(tokens.transpose(0, 1).flatten(1, 2), matrices)
    return rows.unflatten(1, (len(tokens), -1)).transpose(0, 1)


def _or_ones(weights: Tensor | None, features: Tensor) -> Tensor:
    return features.new_ones(features.shape[:2]) if weights is None else weights.to(features.dtype)


def _mlp(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.GELU(), nn.Linear(hidden, outputs))


def narrow_transolver(config: BackboneConfig) -> BATransolver:
    """A new network whose first weights suit a small width, and whose output starts near zero."""
    network = BATransolver(config)
    # The paper's 0.02 suits its width of 256; a narrow encoder would start out linear.
    for layer in network.interior_encoder:
        if isinstance(layer, nn.Linear):
            nn.init.normal_(layer.weight, std=layer.in_features**-0.5)
    nn.init.normal_(network.head.weight, std=1e-3)
    return network
