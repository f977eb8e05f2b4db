"""Draws method.png from a real run. From the root of a clone: python docs/draw_method.py."""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pyhf_pvalues as pv
from pyhf_pvalues._runfile.run_file import RunFile
from pyhf_pvalues._sampling.normal_space import NormalSpace

THRESHOLD, N_TOYS = 25.0, 1600
CURVE = np.linspace(-9, 9, 601)


def theory(a):
    return [a, 0.08 * a**2]


def statistic(y):
    distances = ((y[..., None] - np.array(theory(CURVE))) ** 2).sum(axis=-2)
    return (y**2).sum(axis=-1) - distances.min(axis=-1)


def frozen_proposal():
    model = pv.Model(theory, {"a": 1.0}, [pv.Gaussian("x1", 0, 1), pv.Gaussian("x2", 0, 1)])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.npz"
        pv.compare(model.fix(a=0), model, threshold=THRESHOLD, seed=1, save=path)
        return RunFile(path).saved.ledger.streams["null"].proposal


def main():
    rng = np.random.default_rng(1)
    figure, (plane, tail) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    grid = np.stack(np.meshgrid(np.linspace(-7.5, 7.5, 121), np.linspace(-4, 7.5, 93)), axis=-1)
    plane.contourf(*grid.T, statistic(grid).T, [THRESHOLD, 1e3], colors="0.88")
    plane.plot(*theory(CURVE), ":", color="0.3", label="Alternative")
    plane.text(-5.5, 6.3, "$S \\geq S_0$", ha="center")
    weighted, log_weight = frozen_proposal().draw(NormalSpace(np.zeros(2)), rng, N_TOYS)
    sets = {
        "Plain toys": (rng.normal(size=(N_TOYS, 2)), np.ones(N_TOYS), "tab:orange", "--"),
        "Weighted toys": (weighted, np.exp(log_weight), "tab:blue", "-"),
    }
    for label, (y, weight, colour, style) in sets.items():
        plane.plot(*y.T, ".", color=colour, markersize=2, label=label)
        order = np.argsort(-(values := statistic(y)))
        tail.plot(values[order], np.cumsum(weight[order]) / N_TOYS, style, c=colour, label=label)
    plane.set(xlim=(-7.5, 7.5), ylim=(-4, 7.5), xlabel="$y_1$", ylabel="$y_2$", aspect="equal")
    plane.legend(loc="lower center", ncols=3, markerscale=4, fontsize=8, bbox_to_anchor=(0.5, 1))
    tail.axvspan(THRESHOLD, 32, color="0.88")
    tail.set(xlim=(0, 32), ylim=(1e-8, 1), yscale="log", xlabel="$s$", ylabel="$P(S \\geq s)$")
    tail.legend(loc="lower left")
    figure.savefig(Path(__file__).with_name("method.png"), dpi=130)


if __name__ == "__main__":
    main()
