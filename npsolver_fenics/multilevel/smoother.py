"""Polynomial smoothers, as the (α, β) of steps x ← x + α (x − x_before) + β D⁻¹ (b − A x).

D holds the absolute row sums of A (ℓ1-Jacobi: Baker et al., 2011), so the spectrum of D⁻¹A ends at
or below 1. The steps do not depend on b, which keeps every map that is made of them linear.
"""

import math

type Steps = list[tuple[float, float]]


def chebyshev_weights(degree: int) -> Steps:
    """Chebyshev's polynomial of the fourth kind (Lottes, 2023), which needs no lower bound."""
    return [
        (max(2 * k - 3, 0) / (2 * k + 1), (8 * k - 4) / (2 * k + 1)) for k in range(1, degree + 1)
    ]


def closing_weights(steps: int) -> Steps:
    """Chebyshev's steps and a last one without momentum, whose size is that of the residual.

    Its weight of 1.6 = 2 / (1 + 1/4) is the best for the upper three quarters of the spectrum.
    """
    return [*chebyshev_weights(steps - 1), (0.0, 1.6)]


def interval_weights(degree: int, lowest: float) -> Steps:
    """Chebyshev's polynomial of the first kind, for a spectrum in [lowest, 1]."""
    centre, radius = (1 + lowest) / 2, (1 - lowest) / 2
    steps, ratio = [(0.0, 1 / centre)], radius / centre
    while len(steps) < degree:
        before, ratio = ratio, 1 / (2 * centre / radius - ratio)
        steps.append((ratio * before, 2 * ratio / radius))
    return steps


def interval_degree(reduction: float, lowest: float) -> int:
    """The degree at which `interval_weights` shrink every error by that factor."""
    return math.ceil(math.acosh(1 / reduction) / math.acosh((1 + lowest) / (1 - lowest)))
