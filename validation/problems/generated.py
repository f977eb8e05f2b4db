"""Random small problems of several kinds, each with its answer by brute force.

A kind takes random numbers and the p-value to aim at. It draws a model, and then observed data
that have about that p. Toys come from the true parameters, so that both sides ask one question.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special, stats

import pyhf_pvalues as pv
from pyhf_pvalues._arrays import Floats
from validation.problems import brute_force as brute
from validation.problems.brute_force import Answer
from validation.problems.problem import Problem, Run

Drawn = tuple[Run, Answer]


def _normal_data(theory: Callable[..., Floats], values: Floats, **parameters: Any) -> pv.Model:
    """A model of one vector of measurements with unit errors."""
    inputs = [pv.Gaussian("x", values, np.ones(len(values)))]
    return pv.Model(lambda **point: {"x": theory(**point)}, parameters, inputs)


def _curve(rng: Generator, size: int) -> Callable[[Floats], Floats]:
    """For t in (−1, 1): a parabola with a wave on it, which may loop."""
    line, bend, wave = rng.normal(size=(3, size)) * [[3], [3], [1.5]] * rng.random((3, 1))
    frequency, phases = rng.uniform(1, 7), rng.uniform(0, 2 * np.pi, size)

    def curve(t: Floats) -> Floats:
        t = np.expand_dims(t, -1)
        return np.asarray(t * line + t**2 * bend + wave * np.sin(frequency * t + phases))

    return curve


def curved(rng: Generator, level: float) -> Drawn:
    """A curve: against one of its points, against the saturated model, or against another."""
    size, test, truth = int(rng.integers(2, 4)), rng.integers(3), rng.uniform(-1, 1)
    curve, other, grid = _curve(rng, size), _curve(rng, size), np.linspace(-1, 1, 500)
    data, weight = brute.wide_normals(rng, 150_000, size, level)
    data += curve(np.array(truth))
    statistic = brute.least_on_grid(data, curve(grid))
    if test == 0:
        statistic = ((data - curve(np.array(truth))) ** 2).sum(axis=1) - statistic
    elif test == 1:
        statistic -= brute.least_on_grid(data, other(grid))
    answer, t = brute.at_level(data, weight, statistic, level), pv.Parameter(0.1, (-1, 1))
    model, rival = (_normal_data(each, answer.observed, t=t) for each in (curve, other))
    runs = [
        partial(pv.compare, model.fix(t=truth), model),
        partial(pv.compare, model, rival, generate_at={"t": truth}),
        partial(pv.goodness_of_fit, model, generate_at={"t": truth}),
    ]
    return runs[test], answer


def bounded(rng: Generator, level: float) -> Drawn:
    """A linear model with correlated parameters in a box. The null fixes or narrows some."""
    size = int(rng.integers(1, 5))
    names, design = "abcd"[:size], np.eye(size) + 0.6 * rng.normal(size=(size, size))
    lower = -rng.choice([0, 0.5, 2, np.inf], size)
    upper = rng.choice([1, 3, np.inf], size)
    kept = rng.choice([0, 0, 0.4, 1], size) * (np.arange(size) > 0)
    inner = np.where(kept > 0, [lower, upper], 0) * kept
    data, weight = brute.wide_normals(rng, 400_000 // size, size, level)
    null, alternative = (brute.least_in_box(data, design, *box) for box in (inner, (lower, upper)))
    answer = brute.at_level(data, weight, null - alternative, level)
    parameters = {
        name: pv.Parameter(0, box) for name, *box in zip(names, lower, upper, strict=True)
    }
    model = narrow = _normal_data(
        lambda **point: np.stack([*point.values()], axis=-1) @ design, answer.observed, **parameters
    )
    for name, low, high in zip(names, *inner, strict=True):
        narrow = narrow.bound({name: (low, high)}) if low < high else narrow.fix({name: 0})
    return partial(pv.compare, narrow, model, generate_at=dict.fromkeys(names, 0)), answer


def many_ranges(rng: Generator, level: float) -> Drawn:
    """Goodness of fit with a flat range for each input, or for each of some rotated axes."""
    size, is_rotated = int(rng.integers(2, 25)), rng.random() < 0.3
    widths = rng.uniform(0.3, 2.5) * rng.uniform(rng.choice([0.1, 1]), 1, size)
    values, tail = brute.tail_of_sum([brute.beyond_range(each) for each in widths], 90)
    at = max(np.searchsorted(-tail, -level), 150)
    answer = Answer(np.append(widths[0] + np.sqrt(values[at]), np.zeros(size - 1)), tail[at])
    if is_rotated:
        axes = np.linalg.qr(rng.normal(size=(size, size))).Q
        model = _normal_data(
            lambda **point: np.stack([*point.values()], axis=-1) @ axes,
            answer.observed @ axes,
            **{f"a{k}": pv.Parameter(0, (-each, each)) for k, each in enumerate(widths)},
        )
    else:
        inputs = [pv.Gaussian("x", answer.observed, np.ones(size), syst=widths)]
        model = pv.Model(lambda a: {"x": np.multiply.outer(a, np.ones(size))}, {"a": 0}, inputs)
        model = model.fix(a=0)
    return partial(
        pv.goodness_of_fit, model, generate_at=dict.fromkeys(model.parameters, 0)
    ), answer


def rfit_average(rng: Generator, level: float) -> Drawn:
    """The mean of measurements with RFit ranges: its value, or whether they agree."""
    size, is_nested = int(rng.integers(2, 7)), rng.random() < 0.5
    sigma, syst = rng.uniform(0.5, 2, size), rng.uniform(0, 2, size)
    level = max(level, 1e-4)
    data, weight = brute.wide_normals(rng, 80_000, size, level / 100)
    data *= sigma

    def excess(mean: Floats) -> Floats:
        residual = mean[:, None] - data
        return np.asarray((residual - residual.clip(-syst, syst)) / sigma)

    best = brute.root(lambda mean: excess(mean) @ (1 / sigma), data.min(1), data.max(1), 16)
    at_zero, least = ((excess(mean) ** 2).sum(axis=1) for mean in (0 * best, best))
    answer = brute.at_level(data, weight, at_zero - least if is_nested else least, level)
    inputs = [pv.Gaussian("x", answer.observed, sigma, syst=syst)]
    model = pv.Model(lambda a: {"x": np.multiply.outer(a, np.ones(size))}, {"a": 0.3}, inputs)
    test = (pv.compare, model.fix(a=0), model) if is_nested else (pv.goodness_of_fit, model)
    return partial(*test, generate_at=dict.fromkeys(model.parameters, 0)), answer


def hidden(rng: Generator, level: float) -> Drawn:
    """A bump of unknown place, or a wave of unknown frequency, perhaps on a free pedestal."""
    bins, width = np.arange(rng.integers(4, 41)), np.exp(rng.uniform(np.log(0.1), np.log(3)))
    is_wave, has_pedestal, may_dip = rng.random(3) < 0.3

    def shape(place: Floats) -> Floats:
        if is_wave:
            return np.sin(np.multiply.outer(place + 1, (bins + 1) / len(bins)))
        return np.exp(-0.5 * (np.subtract.outer(place, bins) / width) ** 2)

    def theory(height: Floats, place: Floats, pedestal: Floats) -> Floats:
        return np.expand_dims(height, -1) * shape(place) + np.expand_dims(pedestal, -1)

    # A narrow bump between two bins is a mix of both, given enough height: so limit that.
    tallest = 20.0 if width < 0.3 else np.inf
    fineness = 8 * int(np.clip(1 / width**2, 2, 8))
    shapes = shape(np.linspace(0, bins[-1], bins[-1] * fineness + 1))
    shapes -= has_pedestal * shapes.mean(axis=1, keepdims=True)
    shapes = np.vstack([shapes, -shapes]) if may_dip else shapes
    lengths = np.linalg.norm(shapes, axis=1)
    directions = shapes / lengths[:, None]

    def statistic(rows: Floats) -> Floats:
        along = rows @ directions.T
        signal = along.clip(0, tallest * lengths)
        return np.asarray((signal * (2 * along - signal)).max(axis=1))

    distance = stats.norm.isf(level / len(bins) * width.clip(1))
    data, weight = brute.shifted_normals(rng, 20_000, directions[:: fineness // 4], distance - 0.3)
    answer = brute.at_level(data, weight, brute.in_chunks(statistic, data), level)
    model = _normal_data(
        theory,
        answer.observed,
        height=pv.Parameter(1, (-tallest if may_dip else 0, tallest)),
        place=pv.Parameter(rng.uniform(0, bins[-1]), (0, bins[-1])),
        pedestal=0,
    )
    model = model if has_pedestal else model.fix(pedestal=0)
    return partial(pv.compare, model.fix(height=0), model), answer


class Student(pv.Input):
    """Measurements with Student's errors, of 1 degree of freedom (Cauchy's) or of 2."""

    def __init__(self, name: str, value: Floats, dof: int) -> None:
        super().__init__(name, value)
        self.dof = dof

    def deviance(self, predicted: Floats, measured: Floats) -> Floats:
        return np.asarray((self.dof + 1) * np.log1p((measured - predicted) ** 2 / self.dof))

    def derivative(self, predicted: Floats, measured: Floats) -> Floats:
        residual = predicted - measured
        return np.asarray(2 * (self.dof + 1) * residual / (self.dof + residual**2))

    def from_normal(self, predicted: Floats, y: Floats) -> Floats:
        tail = special.ndtr(-np.abs(y))
        if self.dof == 1:
            return np.asarray(predicted + np.sign(y) / np.tan(np.pi * tail))
        return np.asarray(predicted + np.sign(y) * (1 - 2 * tail) / np.sqrt(2 * tail * (1 - tail)))


def heavy_tails(rng: Generator, level: float) -> Drawn:
    """The centre of measurements with outliers, each of which gives D a local minimum."""
    size, dof, level = int(rng.integers(2, 6)), int(rng.integers(1, 3)), max(level, 1e-3)
    errors, is_nested = Student("x", np.zeros(size), dof), rng.random() < 0.7
    y, weight = brute.wide_normals(rng, 800_000 // size**2, size, 3 * level)
    data = errors.from_normal(np.zeros(size), y)
    columns, least = data.T.copy(), np.full(len(data), np.inf)
    for centre in columns:
        for _ in range(15):  # iteratively reweighted least squares
            trust = 1 / (dof + (columns - centre) ** 2)
            centre = (trust * columns).sum(axis=0) / trust.sum(axis=0)
        least = np.minimum(least, errors.deviance(centre, columns).sum(axis=0))
    at_zero = errors.deviance(np.zeros(size), data).sum(axis=1)
    answer = brute.at_level(data, weight, at_zero - least if is_nested else least, level)
    inputs = [Student("x", answer.observed, dof)]
    model = pv.Model(lambda a: {"x": np.multiply.outer(a, np.ones(size))}, {"a": 0}, inputs)
    test = (pv.compare, model.fix(a=0), model) if is_nested else (pv.goodness_of_fit, model)
    return partial(*test, generate_at={"a": 0}), answer


def _signal_fits(counts: Floats, signal: Floats, background: Floats) -> Floats:
    """The least D of each row of counts, for a signal strength in (0, 100)."""

    def slope(mu: Floats) -> Floats:
        return np.asarray((1 - counts / (mu[:, None] * signal + background)) @ signal)

    mu = brute.root(slope, np.zeros(len(counts)), np.full(len(counts), 100.0), 36)
    return brute.poisson_deviance(counts, mu[:, None] * signal + background)


def few_counts(rng: Generator, level: float) -> Drawn:
    """A signal in a few sparse bins, over a background that is known or has a control region."""
    size = int(rng.integers(1, 5))
    signal, background = rng.uniform(0.2, 3, size), np.exp(rng.uniform(-3, 1.5, size))
    has_control = size <= 2 and rng.random() < 0.7
    if has_control:  # one bin with signal, and one without
        signal, background = np.array([signal[0], 0]), background[0] * np.array([1, 1 + 3 * size])
    counts, mass = brute.all_counts(background)
    if has_control:
        shared = counts.sum(axis=1, keepdims=True) * background / background.sum()
        statistic = brute.poisson_deviance(counts, shared) * (counts[:, 0] > shared[:, 0])
    else:
        statistic = brute.poisson_deviance(counts, background)
        statistic -= _signal_fits(counts, signal, background)
    answer = brute.at_level(counts, mass, statistic, level)._replace(error=0.0)
    model = pv.Model(
        lambda mu, b: {"n": np.multiply.outer(mu, signal) + np.multiply.outer(b, background)},
        {"mu": pv.Parameter(1, (0, 1000 if has_control else 100)), "b": pv.Parameter(1, (0, 1000))},
        [pv.Poisson("n", answer.observed)],
        poi="mu",
    )
    return partial(
        pv.discovery, model if has_control else model.fix(b=1), generate_at={"b": 1}
    ), answer


def sparse_histogram(rng: Generator, level: float) -> Drawn:
    """Goodness of fit of many bins with few events: any of them can make the tail."""
    rates = np.exp(rng.uniform(-3, 1) + rng.normal(size=rng.integers(5, 31)))
    counts = np.arange(120.0)
    terms = [(2 * special.kl_div(counts, each), stats.poisson.pmf(counts, each)) for each in rates]
    values, tail = brute.tail_of_sum(terms, 150)
    toys = rng.poisson(rates * rng.uniform(1, 6, (3000, 1)) ** rng.random((3000, len(rates))) + 0.1)
    cells = np.searchsorted(values, brute.poisson_deviance(toys, rates)).clip(9, len(tail) - 9)
    chosen = np.abs(np.log(tail[cells].clip(1e-300) / level)).argmin()
    # The convolution rounds each term, so the observed data's own atom may lie a few cells off.
    below, above = tail[cells[chosen] + np.array([-6, 6])]
    answer = Answer(toys[chosen], (below + above) / 2, (below - above) / 4)
    inputs = [pv.Poisson("n", answer.observed)]
    model = pv.Model(lambda a: {"n": np.multiply.outer(a, rates)}, {"a": 1}, inputs)
    return partial(pv.goodness_of_fit, model.fix(a=1)), answer


def fixed_parameters(rng: Generator, level: float) -> Drawn:
    """A workspace whose systematics are all switched off, so that they must not matter."""
    size, is_discovery = int(rng.integers(2, 4)), rng.random() < 0.4
    signal, background = rng.uniform(0.5, 3, size), np.exp(rng.uniform(-1, 2, size))
    counts, mass = brute.all_counts(background + (0 if is_discovery else signal))
    statistic = _signal_fits(counts, signal, background)
    if is_discovery:
        statistic = brute.poisson_deviance(counts, background) - statistic
    answer = brute.at_level(counts, mass, statistic, level)._replace(error=0.0)
    names = [f"k{index}" for index in range(rng.integers(1, 6))]
    norms = [{"name": each, "type": "normsys", "data": {"hi": 1.2, "lo": 0.9}} for each in names]
    strength = [{"name": "mu", "type": "normfactor", "data": None}]
    samples = [
        {"name": "signal", "data": signal.tolist(), "modifiers": strength},
        {"name": "background", "data": background.tolist(), "modifiers": norms},
    ]
    settings = [{"name": each, "fixed": True} for each in names]
    workspace = {
        "version": "1.0.0",
        "channels": [{"name": "bins", "samples": samples}],
        "observations": [{"name": "bins", "data": answer.observed.tolist()}],
        "measurements": [{"name": "fixed", "config": {"poi": "mu", "parameters": settings}}],
    }
    model = pv.from_pyhf(workspace).bound(mu=(0, 100))
    if is_discovery:
        return partial(pv.discovery, model), answer
    return partial(pv.goodness_of_fit, model, generate_at={"mu": 1}), answer


KINDS = (
    curved,
    bounded,
    many_ranges,
    rfit_average,
    hidden,
    heavy_tails,
    few_counts,
    sparse_histogram,
    fixed_parameters,
)


def random_problem(seed: int) -> Problem:
    """The kinds take turns. The p-values aimed at lie between 0.1 and 10⁻⁷."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    run, answer = kind(rng, 10 ** rng.uniform(-7, -1))
    rtol = float(np.clip(answer.error / answer.p, 0.03, 0.08))  # no finer than the answer
    return Problem(kind.__name__.replace("_", " "), run, answer.p, answer.error, rtol=rtol)
