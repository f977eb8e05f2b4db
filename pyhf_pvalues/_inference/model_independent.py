"""A search's table of model-independent limits: one counting experiment for each signal region."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from pyhf_pvalues._errors import InputError
from pyhf_pvalues._formats.counting import counting_experiment
from pyhf_pvalues._formats.grid_files import limit_columns
from pyhf_pvalues._formats.table_files import (
    FilePath,
    as_csv,
    as_latex,
    latex_number,
    latex_text,
    written,
)
from pyhf_pvalues._inference.driver import run_test
from pyhf_pvalues._inference.fingerprint import fingerprint
from pyhf_pvalues._inference.fit import predicted_error
from pyhf_pvalues._inference.limit import Limit, checked_level, upper_limit
from pyhf_pvalues._inference.p_value import PValue, discovery
from pyhf_pvalues._inference.parts import (
    Part,
    PartsTest,
    diagnose_merge,
    diagnose_parts,
    merge_parts,
)
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._model.numbers import positive_array
from pyhf_pvalues._report import analysis_plots, verdicts
from pyhf_pvalues._report.result import RunFacts, ToyResult
from pyhf_pvalues._report.rounding import percent, probability, rounded, with_error
from pyhf_pvalues._report.views import Description
from pyhf_pvalues._runfile.schema import result_stored_as, stored_as
from pyhf_pvalues._running.run import Run
from pyhf_pvalues._running.settings import Options

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RTOL = 0.02  # such tables print two or three digits
_MODEL_KEYWORDS = ("data", "measurement", "patches", "poi", "patchset", "signal", "verify", "clip")


@stored_as(
    "SignalRegion",
    "observed background background_error limit discovery clb visible_cross_section",
)
class SignalRegion(NamedTuple):
    """One row of the table."""

    observed: float
    background: float
    """Predicted by the background-only fit without this region."""
    background_error: float
    """Propagated linearly from the Hessian of that fit."""
    limit: Limit
    """On the number of signal events."""
    discovery: PValue
    clb: float
    """At the observed limit."""
    visible_cross_section: float | None
    """The limit over the luminosity, if one was given: in fb for a luminosity in fb⁻¹."""


@result_stored_as("ModelIndependent", "level luminosity rows failed")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ModelIndependent(ToyResult):
    """For each signal region, the limit on any signal's events there, and its discovery test."""

    level: float
    luminosity: float | None
    rows: dict[str, SignalRegion]
    """By channel."""
    failed: dict[str, str]
    """Why each of these channels has no row."""

    def to_csv(self, path: FilePath | None = None) -> str:
        """One row a region. Returns the text, and writes it to `path` if there is one."""
        rows = [
            {"channel": name}
            | {key: getattr(row, key) for key in ("observed", "background", "background_error")}
            | limit_columns(row.limit)
            | {"visible_cross_section": row.visible_cross_section, "clb": row.clb}
            | {key: getattr(row.discovery, key) for key in ("p", "p_error", "p_asymptotic")}
            | {"significance": row.discovery.significance}
            | {"precise": row.limit.precise and row.discovery.precise, "failed": None}
            for name, row in self.rows.items()
        ]
        rows += [{"channel": name, "failed": why} for name, why in self.failed.items()]
        return written(as_csv(rows), path)

    def to_latex(self, path: FilePath | None = None) -> str:
        """A LaTeX tabular, as `to_csv` gives its text. As in papers, p is capped at 0.5."""
        percentage = rounded(100 * (1 - self.level), 6)
        header = ["Region", r"$N_\mathrm{obs}$", r"$N_\mathrm{bkg}$"]
        if self.luminosity:
            header.append(rf"$\langle\epsilon\sigma\rangle^{{{percentage}}}_\mathrm{{obs}}$ [fb]")
        header += [rf"$S^{{{percentage}}}_\mathrm{{{kind}}}$" for kind in ("obs", "exp")]
        header += [r"$\mathrm{CL_b}$", "$p_0$ ($Z$)"]
        rows = [[latex_text(name), *_latex_cells(row)] for name, row in self.rows.items()]
        remark = "% NOT precise: see the result's diagnostics.\n" * (not self.precise)
        return written(remark + as_latex(header, rows), path)

    @classmethod
    def _merge(cls, results: Sequence[Self], facts: RunFacts) -> Self:
        limits, tests = (
            merge_parts(
                [{name: getattr(row, key) for name, row in e.rows.items()} for e in results]
            )
            for key in ("limit", "discovery")
        )
        known = {name: row for each in results for name, row in each.rows.items()}
        luminosity = results[0].luminosity
        rows = {
            name: _row(known[name][:3], limits[name], tests[name], luminosity) for name in limits
        }
        failed = {name: why for each in results for name, why in each.failed.items()}
        facts = facts._replace(diagnostics=diagnose_merge(results))
        return replace(results[0], **_fields_from(rows, failed, facts))

    def _draw(self, ax: "Axes") -> "Axes":
        return analysis_plots.draw_regions(ax, self)

    def _describe(self) -> Description:
        columns = [_text_cells(row) for row in self.rows.values()]
        rows = [(label, *(each[label] for each in columns)) for label in (columns or [{}])[0]]
        conventions = (
            "Each region is fitted with the control regions alone, with a signal that has no "
            "systematics. Its background is from the fit without it. Limits are in events, and "
            "visible cross sections in fb for a luminosity in 1/fb. CLb is at the observed limit."
        )
        notes = [("Failed", f"{name}: {why}") for name, why in self.failed.items()]
        notes += [("Conventions", conventions), *self._run_notes()]
        differences = [
            verdicts.Discrepancy.of_values(
                f"limit in {name}", each.limit, each.limit_error, each.limit_asymptotic, each.limit
            )
            for name, each in ((name, row.limit) for name, row in self.rows.items())
        ]
        verdict = verdicts.judge(differences) if self.precise else verdicts.NOT_PRECISE
        title = f"Model-independent limits at {percent(1 - self.level, 6)} CL: {self.model}"
        return Description(title, ("", *self.rows), rows, notes, verdict)


def _text_cells(row: SignalRegion) -> dict[str, str]:
    limit, (p, significance, *_) = row.limit, row.discovery._describe().rows
    low, median, high = limit.expected[1:4]
    cells = {
        "observed": rounded(row.observed, 6),
        "background": with_error(row.background, row.background_error),
        "limit": with_error(limit.limit, limit.limit_error),
        "  asymptotic": rounded(limit.limit_asymptotic, 3),
        "expected limit": f"{median:.1f} +{high - median:.1f} −{median - low:.1f}",
    }
    if row.visible_cross_section is not None:
        cells["visible cross section"] = rounded(row.visible_cross_section, 3)
    return cells | {"CLb": f"{row.clb:.2f}", "p-value": p[1], "significance": significance[1]}


def _latex_cells(row: SignalRegion) -> list[str]:
    low, median, high = row.limit.expected[1:4]
    test, background = row.discovery, with_error(row.background, row.background_error)
    p = probability(min(test.log_p, math.log(0.5)), digits=2)
    below, above = ("<", ">") if test.is_upper_bound else ("", "")
    cells = [
        rounded(row.observed, 6),
        background,
        *([] if row.visible_cross_section is None else [rounded(row.visible_cross_section, 3)]),
        f"{row.limit.limit:.1f}",
        f"{median:.1f}^{{+{high - median:.1f}}}_{{-{median - low:.1f}}}",
        f"{row.clb:.2f}",
        rf"{below}{p}\ ({above}{max(test.significance, 0):.2f})",
    ]
    return list(map(latex_number, cells))


def model_independent(
    source: Any,
    channels: Iterable[str],
    *,
    luminosity: float | None = None,
    level: float = 0.05,
    **options: Any,
) -> ModelIndependent:
    """The limit on the signal events in each of the one-bin `channels`, and its discovery p-value.

    Each row adds to its own channel a signal with no systematics, and leaves the other `channels`
    out. All the rest of the workspace serves as control regions.

    Args:
        source: A background-only workspace.
        luminosity: In fb⁻¹, for the limits on the visible cross sections.
        level: CLs at the limits.
        options: The keywords of `from_pyhf`, and the options of all toy tests. `rtol` is 0.02 by
            default. `max_toys` and `max_seconds` are for the whole table.

    Example:
        >>> import pyhf_pvalues as pv
        >>> source = "examples/search/discovery.json"
        >>> row = pv.model_independent(source, ["SR"], seed=1, workers=1).rows["SR"]
        >>> row.observed, round(row.background, 1), 5 < row.limit.limit < 6
        (3.0, 2.9, True)
    """
    keywords = {key: options.pop(key) for key in _MODEL_KEYWORDS if key in options}
    return table_of(
        counting_experiments(source, channels, **keywords), luminosity, level, **options
    )


def counting_experiments(source: Any, channels: Iterable[str], **keywords: Any) -> dict[str, Model]:
    names = list(channels) if isinstance(channels, Iterable) else []
    names = [channels] if isinstance(channels, str) else names
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"channels must name at least one signal region, not {channels!r}.")
    return {name: counting_experiment(source, name, names, **keywords) for name in names}


def table_of(
    models: dict[str, Model], luminosity: float | None = None, level: float = 0.05, **options: Any
) -> ModelIndependent:
    """The table of the `counting_experiments`, which a command may have edited."""
    if luminosity is not None:
        luminosity = float(positive_array(luminosity, "The luminosity", size=1)[0])
    settings: Any = options | {"rtol": _RTOL if options.get("rtol") is None else options["rtol"]}
    return run_test(_TableTest(models, luminosity, checked_level(level), settings))


class _TableTest(PartsTest[ModelIndependent]):
    """Each region has its own parts, such as its limit and its discovery test."""

    noun, nuisances = "test", ("hybrid",)

    def __init__(
        self, models: dict[str, Model], luminosity: float | None, level: float, options: Options
    ) -> None:
        parts: dict[str, Part] = {}
        for name, model in models.items():
            parts[f"limit in {name}"] = partial(upper_limit, model, level)
            parts[f"discovery in {name}"] = partial(discovery, model)
        arguments = fingerprint(models.values(), list(models)), luminosity, level
        super().__init__("model-independent", parts, options, *arguments)
        self._models, self._luminosity, self._level = models, luminosity, level

    @property
    def label(self) -> str:
        channel, model = next(iter(self._models.items()))
        return model.name.removesuffix(f", {channel}")

    def prepare(self, run: Run) -> None:
        self._yields, self._no_background = {}, {}
        for name, model in self._models.items():
            try:
                self._yields[name] = _yields(model, name)
            except InputError as error:
                self._no_background[name] = str(error)

    def conclude(self, run: Run, facts: RunFacts) -> ModelIndependent:
        finished, rows, failed = self.finished(run), {}, dict(self._no_background)
        for name, yields in self._yields.items():
            keys = f"limit in {name}", f"discovery in {name}"
            if all(key in finished for key in keys):
                rows[name] = _row(yields, finished[keys[0]], finished[keys[1]], self._luminosity)
            elif why := self.failed.get(keys[0]) or self.failed.get(keys[1]):
                failed[name] = why
        fields = _fields_from(rows, failed, facts)
        return ModelIndependent(**fields, level=self._level, luminosity=self._luminosity)


def _yields(model: Model, channel: str) -> tuple[float, float, float]:
    """The observed count, and the background b with its error, from the fit without the channel.

    With b as the channel's count, the fit stays where it is, and only gains the information 1 / b
    on b. That is taken out again.
    """
    (column,) = model._inputs.named_columns[channel]
    blinded = model.blind(channel).fix({str(model.poi): 0})
    background, variance = float(blinded._measured[column]), predicted_error(blinded, column) ** 2
    if background > 0:
        variance = variance / (1 - variance / background) if variance < background else math.inf
    return float(model._measured[column]), background, math.sqrt(variance)


def _row(
    yields: Sequence[Any], limit: Limit, test: PValue, luminosity: float | None
) -> SignalRegion:
    scan = [(each["poi"], each["clb"]) for each in limit.scan]
    clb = float(np.interp(limit.limit, *np.transpose(scan))) if scan else math.nan
    observed, background, error = yields
    visible = limit.limit / luminosity if luminosity else None
    return SignalRegion(observed, background, error, limit, test, clb, visible)


def _fields_from(
    rows: dict[str, SignalRegion], failed: dict[str, str], facts: RunFacts
) -> dict[str, Any]:
    """The fields of a `ModelIndependent` that depend on its run."""
    parts: dict[str, ToyResult] = {f"the limit in {name}": row.limit for name, row in rows.items()}
    parts |= {f"the p-value in {name}": row.discovery for name, row in rows.items()}
    return facts.fields(diagnose_parts(parts, failed, "test")) | {"rows": rows, "failed": failed}
