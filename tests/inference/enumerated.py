"""Exact p-values of two counts with known backgrounds: every data set, fitted on a dense grid."""

import numpy as np
from scipy import optimize, stats

_TIE = 1e-6


class Enumerated:
    """`rates` takes the parameters as arrays, and `grid` holds their values, one row a point."""

    def __init__(self, rates, grid, observed, most=60):
        self.rates, self.grid = rates, np.reshape(grid, (len(grid), -1))
        self.counts = np.indices([most, most]).reshape(2, -1).T
        self.observed = np.ravel_multi_index(observed, [most, most])
        chunks = np.array_split(self.grid, 1 + len(self.grid) // 1000)
        tables = (self.deviance(*chunk.T) for chunk in chunks)
        least, places = zip(*((t.min(axis=0), t.argmin(axis=0)) for t in tables), strict=True)
        best = np.argmin(least, axis=0)
        self.least = np.min(least, axis=0)
        self.best = np.array([chunks[c][places[c][i], 0] for i, c in enumerate(best)])

    def deviance(self, *point):
        rates = self.rates(*map(np.asarray, point))
        return 2 * (rates.sum(axis=-1)[..., None] - np.log(rates) @ self.counts.T)

    def tail(self, statistic, *truth):
        probability = stats.poisson.pmf(self.counts, self.rates(*map(np.asarray, truth)))
        return probability.prod(axis=1) @ (statistic >= statistic[self.observed] - _TIE)

    def p(self, *point):
        return self.tail(np.maximum(self.deviance(*point) - self.least, 0), *point)

    def cls(self, value):
        q = np.where(self.best > value, 0, np.maximum(self.deviance(value) - self.least, 0))
        return self.tail(q, value) / self.tail(q, 0.0)

    def limit(self, level=0.05):
        values = np.linspace(0, self.grid.max(), 141)[1:]
        last = max(row for row, value in enumerate(values) if self.cls(value) >= level)
        return optimize.bisect(lambda x: self.cls(x) - level, *values[last : last + 2], xtol=1e-4)
