"""The p-values of the paper's three problems by quadrature, with no toys and no fitter."""

import numpy as np
from scipy import integrate, optimize, special, stats

from validation.exact import Floats


def curved(curvature: float, r: float) -> float:
    """The statistic depends on x₁, x₇, the length of (x₃, x₄), and |x₂|, in which it grows.

    So the tail in x₂ is a closed form, and the other three are summed on a grid.
    """
    x1, x1_weight = _midpoints(stats.norm(r), r - 8, r + 8, 400)
    height = -curvature * r**2
    x7, x7_weight = _midpoints(stats.norm(height), height - 8, height + 8, 100)
    threshold = _curved_statistic(curvature, r)

    def tail(length: float) -> float:
        x2_squared = _smallest_hit(curvature, r, threshold, x1[:, None], length, x7)
        return x1_weight @ special.erfc(np.sqrt(x2_squared / 2)) @ x7_weight

    lengths, weights = _midpoints(stats.rayleigh(), 0, 7, 100)
    return float(weights @ [tail(length) for length in lengths])


def bounded(half_width: float, r: float) -> float:
    """The statistic is y₁² + y₂², less the square of what y₂ exceeds its range by."""

    def gain(y2: float) -> float:
        return y2**2 - max(y2 - half_width, 0) ** 2

    def density(y2: float) -> float:
        return 2 * stats.norm.pdf(y2) * stats.chi2.sf(r**2 - gain(y2), 1)

    kinks = [half_width, min((r**2 + half_width**2) / (2 * half_width), 11)]
    return integrate.quad(density, 0, 12, points=kinks, epsabs=0, epsrel=1e-7)[0]


def non_nested(r: float) -> float:
    """The statistic is x₅² + x₆² − (x₁ − x₅)²/2 − (x₂ − x₆)²/2 − x₃² − x₄², a quadratic form."""
    pair_scales, axes = np.linalg.eigh([[-0.5, 0.5], [0.5, 0.5]])  # in (x₁, x₅), and in (x₂, x₆)
    pair_means = np.array([r, 0]) @ axes
    scales = np.array([*pair_scales, *pair_scales, -1, -1])
    means = np.array([*pair_means, *pair_means, 1, 0])
    return _quadratic_form_tail(scales, means, threshold=2 * r**2 - 1)


def _midpoints(
    distribution: stats.distributions.rv_frozen, lower: float, upper: float, count: int
) -> tuple[Floats, Floats]:
    points = lower + (np.arange(count) + 0.5) * (upper - lower) / count
    density = distribution.pdf(points)
    return points, density / density.sum()


def _curved_statistic(curvature: float, r: float) -> float:
    """At the paper's data, the full model fits best at ξ = 0, and the null at ξ₃ = ξ₄ = 0."""
    return r**2 + (1 + curvature * r**2) ** 2 - 1


def _smallest_hit(
    curvature: float, r: float, threshold: float, x1: Floats, length: float, x7: Floats
) -> Floats:
    """The smallest x₂² at which the statistic reaches `threshold`."""
    along = np.linspace(0, 8, 2000)[:, None]  # the length of (ξ₃, ξ₄)
    rest = np.min((length - along) ** 2 + (curvature * (r**2 + along**2) + x7) ** 2, axis=0)
    # With u = |(x₁ … x₄)|, a hit needs 2u|ξ| ≥ c + (1 + 2λx₇)|ξ|² + λ²|ξ|⁴ at some |ξ|.
    constant = np.maximum(threshold - (x1 - r) ** 2 - rest + x1**2 + length**2 + x7**2, 1e-9)
    linear = 1 + 2 * curvature * x7
    square = (np.sqrt(linear**2 + 12 * curvature**2 * constant) - linear) / (6 * curvature**2)
    least_u = (constant + linear * square + (curvature * square) ** 2) / (2 * np.sqrt(square))
    return np.maximum(np.maximum(least_u, 0) ** 2 - x1**2 - length**2, 0)


def _quadratic_form_tail(scales: Floats, means: Floats, threshold: float) -> float:
    """P(Σ scale × (mean + y)² ≥ threshold), by Laplace inversion through the saddle point."""

    def log_integrand(t: complex) -> complex:
        factors = 1 - 2 * scales * t
        cumulants = np.sum(scales * means**2 * t / factors - np.log(factors) / 2)
        return cumulants - t * threshold - np.log(t)

    saddle = optimize.minimize_scalar(log_integrand, bounds=(0, 0.5 / scales.max())).x
    area = integrate.quad(
        lambda height: np.exp(log_integrand(saddle + 1j * height)).real,
        0,
        40,
        limit=1000,
        epsabs=0,
        epsrel=1e-6,
    )[0]
    return area / np.pi
