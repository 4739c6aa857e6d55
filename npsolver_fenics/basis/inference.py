"""Run a trained BA-Transolver on the rows of a large problem.

A slice token is a mean over the points, so a sample of them is enough to find it. After that each
point's output depends on its own features alone, and the points can pass in pieces. On a GPU torch
does this. On the CPU compiled kernels do, which are faster for so narrow a network, and spare a
program the two seconds that importing torch takes.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import safetensors.numpy

from npsolver_fenics.kernels import network
from npsolver_fenics.kernels.simd import LANES

type Rows = Callable[[np.ndarray], np.ndarray]

# A slice token is a mean over the points, which so many of them give to under 2%.
TOKEN_SAMPLE = 4000
# The layers of so many points fit the second-level cache. A power of two would fill few of its
# sets.
_PIECE = 33 * 2 * LANES
_DEVICE_PIECE = 2**18


@dataclass(frozen=True)
class Network:
    """The backbone of a model that shapes a basis, for inference only.

    Attributes:
        dimension: That of the meshes that it is for.
        contrast: Whether it takes round bumps' features of k.
        piece: A good number of points to pass at a time.
    """

    dimension: int
    contrast: bool
    piece: int
    _backbone: Any

    @classmethod
    def shipped(cls, family: str, dimension: int) -> Self:
        """A family's default weights, on the CPU."""
        path = Path(__file__).parents[1] / "weights" / f"{family}-{dimension}d.safetensors"
        return cls(dimension, False, _PIECE, _Compiled(safetensors.numpy.load_file(path)))

    @classmethod
    def of(cls, model: Any) -> Self:
        """The network of a torch model, on that model's device."""
        facts = model.config.dimension, getattr(model.config, "contrast", False)
        if not model.backbone.head.weight.is_cpu:
            return cls(*facts, _DEVICE_PIECE, model.backbone)
        weights = {name: each.float().numpy() for name, each in model.state_dict().items()}
        return cls(*facts, _PIECE, _Compiled(weights))

    @property
    def on_host(self) -> bool:
        """Whether it runs on the CPU."""
        return isinstance(self._backbone, _Compiled)

    def conditioned(self, sample: np.ndarray, boundary: np.ndarray, total: Rows) -> Rows:
        """The map from any (points, features) to their (points, outputs), in float32.

        The tokens come from a `sample` of the points and from the `boundary` stream. `total` sums
        an array over the processes. Only this call is collective, and not the function's.
        """
        return self._backbone.conditioned(sample, boundary, total)


class _Compiled:
    """`BATransolver.conditioned` from a model's named weights. Arrays are (features, points)."""

    def __init__(self, weights: Mapping[str, np.ndarray]) -> None:
        self._weights = {name.removeprefix("backbone."): each for name, each in weights.items()}
        count = sum(name.endswith("temperature") for name in weights)
        self._blocks = [f"blocks.{number}." for number in range(count)]

    def conditioned(self, sample: np.ndarray, boundary: np.ndarray, total: Rows) -> Rows:
        encoder, head = self._mlp("interior_encoder"), self._linear("head")
        points, context = (
            encoder(_columns(sample)),
            self._mlp("boundary_encoder")(_columns(boundary)),
        )
        count, layers = len(sample), [encoder]
        if "blocks.0.boundary_norm.weight" not in self._weights:
            points = _columns(np.c_[points[:, :count], context[:, : len(boundary)]].T)
            count += len(boundary)
        for block in self._blocks:
            points = (norm := self._norm(block + "norm"))(points)
            shares = self._shares(block, "to_slices")
            sums = [_slice_sums(shares(points), points, count)]
            if block + "boundary_norm.weight" in self._weights:
                walls = self._norm(block + "boundary_norm")(context)
                wall_shares = self._shares(block, "to_boundary_slices")(walls)
                sums.append(_slice_sums(wall_shares, walls, len(boundary)))
            updates = self._attended(block, total(np.concatenate(sums, 1)), sums[0].shape[1])
            layers += [norm, self._rest_of(block, shares, updates)]
            points = layers[-1](points)
        layers += [self._norm("norm"), head]

        def outputs(features: np.ndarray) -> np.ndarray:
            x = _columns(features)
            for layer in layers:
                x = layer(x)
            return x[:, : len(features)].T

        return outputs

    def _attended(self, block: str, sums: np.ndarray, slices: int) -> Rows:
        """The layer that gives each point its shares of the slices, after their attention."""
        weights, heads = self._weights, len(sums)
        tokens = sums @ self._by_head(block, "to_content").swapaxes(1, 2) / (sums[..., -1:] + 1e-5)
        queries, keys, values = (
            tokens @ weights[f"{block}to_{name}.weight"].T for name in ("query", "key", "value")
        )
        attention = _softmax(keys @ queries[:, :slices].swapaxes(1, 2) / keys.shape[2] ** 0.5)
        to_output = weights[block + "to_output.weight"].T.reshape(heads, keys.shape[2], -1)
        updates = attention.swapaxes(1, 2) @ values @ to_output
        return _linear(updates.reshape(heads * slices, -1).T, weights[block + "to_output.bias"])

    def _rest_of(self, block: str, shares: Rows, updates: Rows) -> Rows:
        norm, feed = self._norm(block + "feed_norm"), self._mlp(block + "feed")

        def layer(points: np.ndarray) -> np.ndarray:
            points = points + updates(shares(points).reshape(-1, points.shape[1]))
            return points + feed(norm(points))

        return layer

    def _shares(self, block: str, name: str) -> Rows:
        """The layer that gives each point's share in each slice: (heads, slices, points)."""
        affine = self._weights[f"{block}{name}.weight"] @ self._by_head(block, "to_position")
        affine[..., -1] += self._weights[f"{block}{name}.bias"]
        affine /= self._weights[block + "temperature"][:, None, None]
        rows = affine.reshape(-1, affine.shape[2])
        logits = _linear(rows[:, :-1], rows[:, -1])
        return lambda points: _softmax(logits(points).reshape(*affine.shape[:2], points.shape[1]))

    def _by_head(self, block: str, name: str) -> np.ndarray:
        """A layer's weight with its bias as a last column: (heads, head size, width + 1)."""
        affine = np.column_stack(self._parameters(block + name))
        return affine.reshape(len(self._weights[block + "temperature"]), -1, affine.shape[1])

    def _mlp(self, name: str) -> Rows:
        first, second = self._linear(name + ".0"), self._linear(name + ".2")

        def layer(x: np.ndarray) -> np.ndarray:
            network.gelu((hidden := first(x)).reshape(-1))
            return second(hidden)

        return layer

    def _norm(self, name: str) -> Rows:
        weight, bias = map(np.array, self._parameters(name))

        def layer(x: np.ndarray) -> np.ndarray:
            network.layer_norm(weight, bias, x, y := np.empty_like(x))
            return y

        return layer

    def _linear(self, name: str) -> Rows:
        return _linear(*self._parameters(name))

    def _parameters(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        return self._weights[name + ".weight"], self._weights[name + ".bias"]


def _linear(weight: np.ndarray, bias: np.ndarray) -> Rows:
    count = len(bias)
    room = -count % network.OUTPUTS_AT_ONCE
    weight = np.pad(weight, ((0, room), (0, 0))).astype(np.float32, order="C")
    bias = np.pad(bias, (0, room)).astype(np.float32)

    def layer(x: np.ndarray) -> np.ndarray:
        network.linear(weight, bias, x, y := np.empty((len(bias), x.shape[1]), np.float32))
        return y[:count]

    return layer


def _columns(rows: np.ndarray) -> np.ndarray:
    """(points, features) as (features, points), with zeros up to an even number of lanes."""
    count = len(rows)
    columns = np.empty((rows.shape[1], max(count + -count % (2 * LANES), 2 * LANES)), np.float32)
    columns[:, :count], columns[:, count:] = rows.T, 0
    return columns


def _softmax(logits: np.ndarray) -> np.ndarray:
    """Along the second axis, in place. Shares stay above e⁻⁴⁰, clear of slow denormal numbers."""
    logits -= logits.max(axis=1, keepdims=True)
    np.exp(np.maximum(logits, -40, out=logits), out=logits)
    logits /= logits.sum(axis=1, keepdims=True)
    return logits


def _slice_sums(shares: np.ndarray, points: np.ndarray, count: int) -> np.ndarray:
    """Σ share · (point, 1) over the first `count` points: (heads, slices, width + 1)."""
    # BLAS would start threads of its own for this, on every rank.
    sums = np.einsum("hsp,wp->hsw", shares[..., :count], points[:, :count])
    return np.concatenate([sums, shares[..., :count].sum(axis=2, keepdims=True)], 2)
