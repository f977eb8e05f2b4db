"""Whole analyses beside what ATLAS published. It reports, and judges nothing.

python -m validation.published FOLDER...

A folder with `published.json` holds signal regions and their model-independent limits. Any other
is a signal grid, with CLs in `harvest.json`, or limits in `published_limits.csv` (pb) and cross
sections in `xsec*.txt` (fb, to be added).
"""

import csv
import json
from collections import defaultdict
from pathlib import Path

import click
import numpy as np

import pyhf_pvalues as pv
from validation.checks import seed_option, show, silence_warnings, with_error

LOWEST_CLS = 1e-3  # smaller values decide nothing, and their ratios are large for small causes
N_OUTLIERS = 5


def compare_regions(folder: Path, **options) -> None:
    by_file = defaultdict(dict)
    for entry in json.loads((folder / "published.json").read_text()):
        by_file[entry["file"]][entry["channel"]] = entry
    rows = []
    for file, entries in by_file.items():
        table = pv.model_independent(folder / file, list(entries), clip=True, **options)
        for channel, row in table.rows.items():
            paper, limit = entries[channel], row.limit
            rows.append(
                [
                    channel + " (not precise)" * (not limit.precise),
                    f"{row.background:.3g} ± {row.background_error:.2g}",
                    f"{paper['bkg']} ± {paper['bkg_hi']}",
                    with_error(limit.limit, limit.limit_error),
                    f"{limit.limit_asymptotic:.3g}",
                    f"{paper['s95obs']}",
                    "{2:.3g} ({1:.3g} to {3:.3g})".format(*limit.expected),
                    "{:.3g} ({:.3g} to {:.3g})".format(
                        *paper["s95exp"] + np.array([0, paper["s95exp_lo"], paper["s95exp_hi"]])
                    ),
                ]
            )
    headers = ["", "background", "paper", "limit", "asymptotic", "paper", "expected", "paper"]
    show("Model-independent limits in events, with yields clipped at 0", headers, rows)


def compare_grid(folder: Path, limits: bool, every: int, **options) -> None:
    limits = limits and any(folder.glob("xsec*.txt"))
    signals = pv.signals(folder)
    grid = pv.exclusion_grid(signals.only(list(signals)[::every]), limits=limits, **options)
    names = {tuple(map(float, grid.coordinates[name])): name for name in grid.results}
    click.echo(f"{folder.name}: {len(grid.results)} signals, {len(grid.failed)} failed.")
    if (path := folder / "harvest.json").exists():
        entries = json.loads(path.read_text())
        harvest = {names[at]: each for each in entries if (at := (each["x"], each["y"])) in names}
        compare_harvest(grid, harvest)
    if limits:
        published = {names[at]: mu for at, mu in published_strengths(folder).items() if at in names}
        for title, field in ("toys", "limit"), ("asymptotic", "limit_asymptotic"):
            ours = {name: getattr(each, field) for name, each in grid.limits.items()}
            show_ratios(f"Observed limit on μ, {title}", ours, published)


def compare_harvest(grid: pv.Grid, harvest: dict[str, dict]) -> None:
    results = grid.results.items()
    curves = {
        "CLs": {name: each.cls_asymptotic for name, each in results},
        "CLsexp": {name: each.expected_asymptotic[2] for name, each in results},
    }
    for key, ours in curves.items():
        theirs = {name: each[key] for name, each in harvest.items()}
        differ = [name for name in theirs if (ours[name] < 0.05) != (theirs[name] < 0.05)]
        shown = {name: value for name, value in theirs.items() if value > LOWEST_CLS}
        show_ratios(f"Asymptotic {key} above {LOWEST_CLS:g}", ours, shown)
        click.echo(f"On another side of 0.05: {len(differ)} of {len(theirs)} {differ}")


def published_strengths(folder: Path) -> dict[tuple[float, float], float]:
    """The limits on μ. Cross sections are interpolated in their logarithm."""
    tables = [np.loadtxt(path, usecols=(0, 1)).T for path in folder.glob("xsec*.txt")]
    lines = (folder / "published_limits.csv").read_text().splitlines()
    _, *rows = csv.reader(line for line in lines if line and not line.startswith("#"))
    strengths = {}
    for x, y, limit in np.array(rows, dtype=float).tolist():
        femtobarns = sum(np.exp(np.interp(x, mass, np.log(xsec))) for mass, xsec in tables)
        strengths[x, y] = 1e3 * limit / femtobarns
    return strengths


def show_ratios(title: str, ours: dict[str, float], theirs: dict[str, float]) -> None:
    ratios = {name: ours[name] / theirs[name] for name in theirs if name in ours}
    worst = sorted(ratios, key=lambda name: -abs(np.log(ratios[name])))[:N_OUTLIERS]
    rows = [[n, f"{ours[n]:.3g}", f"{theirs[n]:.3g}", f"{ratios[n]:.3f}"] for n in worst]
    show(title, ["farthest off", "here", "published", "ratio"], rows)
    values = np.array(list(ratios.values()))
    low, median, high = np.quantile(values, [0.16, 0.5, 0.84], method="nearest")
    click.echo(
        f"{len(values)} ratios: median {median:.3f}, 68% within {low:.3f} to {high:.3f}; "
        f"{np.sum(np.abs(values - 1) < 0.1)} within 10% of 1."
    )


@click.command(help=__doc__)
@click.argument("folders", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--limits/--no-limits", default=True, help="Those of a grid take most of the time.")
@click.option("--every", default=1, show_default=True, help="Take only every nth signal.")
@click.option("--rtol", type=float, help="By default the analyses' own.")
@click.option("--workers", type=int, help="By default all usable cores.")
@click.option("--save", type=click.Path(path_type=Path), help="A folder for the grids' run files.")
@seed_option
def main(folders: tuple[Path, ...], limits: bool, every: int, save: Path | None, **options) -> None:
    silence_warnings()
    for folder in folders:
        if (folder / "published.json").exists():
            compare_regions(folder, **options)
        else:
            compare_grid(
                folder, limits, every, save=save and save / f"{folder.name}.run", **options
            )


if __name__ == "__main__":
    main()
