"""A grid in the formats that others read: CSV, HistFitter's harvest, and a HEPData submission."""

from __future__ import annotations

import html
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyhf_pvalues._errors import InputError, MissingExtraError
from pyhf_pvalues._formats.table_files import BAND_COLUMNS, FilePath, as_csv, band_columns
from pyhf_pvalues._report.characters import printable
from pyhf_pvalues._report.result import BAND_LABELS
from pyhf_pvalues._report.rounding import percent

if TYPE_CHECKING:
    from pyhf_pvalues._inference.grid import Grid
    from pyhf_pvalues._inference.limit import Limit

# HistFitter's names for a band, from −2σ to +2σ, and the fields that its scripts expect besides.
_HARVEST_CLS = ("clsd2s", "clsd1s", "CLsexp", "clsu1s", "clsu2s")
_HARVEST_LIMITS = tuple(
    f"expectedUpperLimit{side}" for side in ("Minus2Sig", "Minus1Sig", "", "Plus1Sig", "Plus2Sig")
)
_HARVEST_UNSET = {
    **dict.fromkeys(("upperLimit", "upperLimitEstimatedError", *_HARVEST_LIMITS), -1),
    **dict.fromkeys(("fID", "mode", "nexp", "sigma0", "sigma1"), -1),
    **dict.fromkeys(("p0exp", "p0d1s", "p0d2s", "p0u1s", "p0u2s"), -1),
    **dict.fromkeys(("p0", "dodgycov", "failedcov", "failedp0", "failedstatus"), 0),
    **dict.fromkeys(("fitstatus", "nofit"), 0),
    **dict.fromkeys(("xsec", "excludedXsec"), -999007),
    "covqual": 3,
}
_CURVES = dict(zip(("observed", *BAND_COLUMNS), ("observed", *BAND_LABELS), strict=True))


def grid_csv(grid: Grid) -> str:
    """One row a signal, those that failed too."""
    rows = []
    for name in grid.results | grid.failed:
        row: dict[str, Any] = {}
        if result := grid.results.get(name):
            row |= {"cls": result.cls, "cls_error": result.cls_error}
            row |= band_columns("expected", result.expected)
            row |= band_columns("expected_error", result.expected_error)
            row |= {"cls_asymptotic": result.cls_asymptotic}
            row |= band_columns("expected_asymptotic", result.expected_asymptotic)
            row |= {"is_upper_bound": result.is_upper_bound, "excluded": result.cls < grid.level}
            row |= {"changes_side": name in grid.changes_side}
        if limit := grid.limits.get(name):
            row |= limit_columns(limit)
        row["precise"] = name not in grid.failed and all(e.precise for e in (result, limit) if e)
        row["failed"] = grid.failed.get(name)
        place = {
            f"{label}_" if label in (*row, "name") else label: value
            for label, value in _place(grid, name).items()
        }
        rows.append({"name": name} | place | row)
    return as_csv(rows)


def limit_columns(limit: Limit) -> dict[str, float]:
    return {
        "limit": limit.limit,
        "limit_error": limit.limit_error,
        **band_columns("limit_expected", limit.expected),
        **band_columns("limit_expected_error", limit.expected_error),
        "limit_asymptotic": limit.limit_asymptotic,
        **band_columns("limit_expected_asymptotic", limit.expected_asymptotic),
    }


def grid_harvest(grid: Grid) -> str:
    """The JSON that HistFitter's harvestToContours.py reads. What is not known is −1."""
    entries = []
    for name, result in grid.results.items():
        entry = {"name": name} | _place(grid, name) | _HARVEST_UNSET
        entry |= {"CLs": result.cls, "p1": result.clsb, "seed": result.seed}
        entry |= dict(zip(_HARVEST_CLS, result.expected, strict=True))
        entry["failedfit"] = int(any(each.code == "fit-failed" for each in result.diagnostics))
        if limit := grid.limits.get(name):
            entry |= {"upperLimit": limit.limit, "upperLimitEstimatedError": limit.limit_error}
            entry |= dict(zip(_HARVEST_LIMITS, limit.expected, strict=True))
        for key, axis in zip("xy", grid._plane.axes if grid._plane else (), strict=False):
            entry.setdefault(key, _place(grid, name)[axis.label])
        entries.append({key: -1 if _is_void(value) else value for key, value in entry.items()})
    return json.dumps(entries, indent=2, sort_keys=True) + "\n"


def require_hepdata_lib() -> Any:
    try:
        import hepdata_lib
    except ImportError:
        raise MissingExtraError("A HEPData submission", "hepdata") from None
    return hepdata_lib


def write_hepdata(grid: Grid, folder: FilePath) -> None:
    """A table of CLs, one of limits if there are any, and one for each contour."""
    library, path = require_hepdata_lib(), Path(folder).expanduser()
    import yaml

    if not grid.results:
        raise InputError("The grid has no result to submit. Let it run for longer.")
    comment = (
        f"Exclusion of {_text(grid.model)} by CLs at {percent(1 - grid.level, 6)} CL, from toys, "
        f"by pyhf_pvalues {grid.version}. Errors are the Monte Carlo errors of the toys."
    ) + " The run was not precise." * (not grid.precise)
    header = {"comment": comment, "data_license": library.Submission.get_license()}
    try:
        path.mkdir(parents=True, exist_ok=True)
        for stem in ("upper_limits", *(f"contour_{curve}" for curve in _CURVES)):
            (path / f"{stem}.yaml").unlink(missing_ok=True)  # an earlier grid's would be invalid
        # Not by Submission.create_files, which leaves an archive in the working directory.
        (path / "submission.yaml").write_text(yaml.dump(header, explicit_start=True), "utf-8")
        for table in _tables(grid):
            table.write_yaml(str(path))
    except OSError as error:
        raise InputError(
            f"{folder} could not be written ({error.strerror}). Choose another folder."
        ) from None


def _tables(grid: Grid) -> list[Any]:
    cls = {
        name: [(each.cls, *each.expected), (each.cls_error, *each.expected_error)]
        for name, each in grid.results.items()
    }
    limits = {
        name: [(each.limit, *each.expected), (each.limit_error, *each.expected_error)]
        for name, each in grid.limits.items()
    }
    tables = [_signal_table(grid, "CLs", "CLs", cls)]
    if limits:
        tables.append(_signal_table(grid, "Upper limits", "Limit on the signal strength", limits))
    if (plane := grid._plane) is None:
        return tables
    contours = grid.contours["observed"], *grid.contours["expected"]
    for (curve, label), lines in zip(_CURVES.items(), contours, strict=True):
        points = [(*point, at) for at, line in enumerate(lines, 1) for point in line.tolist()]
        if points:
            x, y, stretch = zip(*points, strict=True)
            variables = [
                _variable(plane.axes[0].label, x, is_independent=True),
                _variable(plane.axes[1].label, y),
                *[_variable("Stretch of the contour", stretch)] * (len(lines) > 1),
            ]
            tables.append(_table(f"Contour {curve}", f"Exclusion contour, {label}.", variables))
    return tables


def _signal_table(grid: Grid, name: str, quantity: str, rows: Mapping[str, Any]) -> Any:
    """`rows` has for each signal the six values, observed first, and their errors."""
    columns = {label: [_place(grid, each)[label] for each in rows] for label in grid.labels}
    variables = [
        _variable(label, values, is_independent=True)
        for label, values in (columns or {"Signal": list(rows)}).items()
    ]
    for at, label in enumerate(_CURVES.values()):
        values, errors = ([row[kind][at] for row in rows.values()] for kind in (0, 1))
        variables.append(_variable(f"{quantity}, {label}", values, errors))
    return _table(name, f"{quantity} for each signal, observed and expected.", variables)


def _table(name: str, description: str, variables: Sequence[Any]) -> Any:
    table = require_hepdata_lib().Table(name)
    table.description, table.location, table.keywords["observables"] = description, name, ["CLS"]
    for each in variables:
        table.add_variable(each)
    return table


def _variable(
    name: str, values: Sequence[Any], errors: Sequence[float] = (), *, is_independent: bool = False
) -> Any:
    library = require_hepdata_lib()
    variable = library.Variable(
        _text(name),
        is_independent=is_independent,
        is_binned=False,
        zero_uncertainties_warning=False,
    )
    variable.values = [
        "-" if _is_void(each) else each if isinstance(each, int | float) else _text(str(each))
        for each in values
    ]
    if errors:
        uncertainty = library.Uncertainty("toys")
        uncertainty.values = [0.0 if _is_void(each) else each for each in errors]
        variable.add_uncertainty(uncertainty)
    return variable


def _text(name: str) -> str:
    """HEPData shows text as HTML, with formulae between dollars."""
    return html.escape(printable(name), quote=False).replace("\\", "&#92;").replace("$", r"\$")


def _place(grid: Grid, name: str) -> dict[str, Any]:
    return dict(zip(grid.labels, grid.coordinates.get(name, ()), strict=False))


def _is_void(value: Any) -> bool:
    return isinstance(value, float) and not math.isfinite(value)
