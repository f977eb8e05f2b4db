"""pyhf's ToyCalculator, on weighted toys."""

from functools import cached_property
from typing import Any, Unpack

import numpy as np
import pyhf

from pyhf_pvalues._errors import InputError, warn
from pyhf_pvalues._formats.arguments import model_from_arguments
from pyhf_pvalues._inference.band import Outcomes
from pyhf_pvalues._inference.driver import run_test
from pyhf_pvalues._inference.exclusion import ExclusionTest, log_cls
from pyhf_pvalues._inference.fingerprint import fingerprint
from pyhf_pvalues._inference.signal_test import HYPOTHESES, SignalTest, fit_background
from pyhf_pvalues._inference.toy_test import ResultT
from pyhf_pvalues._model.numbers import finite_number
from pyhf_pvalues._running.run import Run
from pyhf_pvalues._running.settings import Options, Settings
from pyhf_pvalues._sampling.estimator import Tail, Toys, estimate_tail
from pyhf_pvalues._statistic.hypothesis import Hypothesis, require_poi

_ROUGH = 0.3  # a relative error that is worth a warning where no error is returned


class Distribution:
    """The statistic under one hypothesis, like pyhf's `EmpiricalDistribution`."""

    def __init__(self, toys: Toys, n_samples: int, observed: float) -> None:
        self._toys, self._n_samples, self._observed = toys, n_samples, observed

    @cached_property
    def samples(self) -> Any:
        """Resampled to equal weights, for histograms. They do not show the far tail."""
        levels = (np.arange(self._n_samples) + 0.5) / self._n_samples
        return tensor(np.random.default_rng(0).permutation(self._quantiles(levels)))

    def pvalue(self, value: Any) -> Any:
        """The probability of at least `value`, from the weighted toys."""
        return tensor(self._tail(value).p)

    def expected_value(self, nsigma: Any) -> Any:
        return tensor(self._quantiles(np.asarray(pyhf.tensorlib.normal_cdf(nsigma), dtype=float)))

    def _tail(self, given: Any) -> Tail:
        value = float(np.asarray(given).item())
        tail = estimate_tail(self._toys, value, floor=0)
        if tail.relative_error > _ROUGH and value != self._observed:  # the run has judged that one
            warn(
                f"Few toys or none reach {value:g}, so its p-value is rough, or only a bound. "
                "pyhf_pvalues.compare(..., threshold=) aims the toys at any value."
            )
        return tail

    def _quantiles(self, levels: Any) -> Any:
        weights = np.exp(self._toys.log_weight) + 1e-300
        return np.quantile(self._toys.statistic, levels, weights=weights, method="inverted_cdf")


class _DistributionsTest(ExclusionTest):
    """Both distributions of a statistic whose observed side has been fitted already."""

    def __init__(self, signal: SignalTest, *, is_q0: bool) -> None:
        super().__init__(signal.model, signal.value, signal.settings)
        self.signal = signal
        if is_q0:  # its run file must not pass for that of an exclusion of 0
            self.fingerprint = fingerprint([], [self.fingerprint, "q0"])

    def prepare(self, run: Run) -> None:
        pass


class ToyCalculator:
    """As `pyhf.infer.calculators.ToyCalculator`, with the options of the package's toy tests.

    `ntoys`, where given, is a budget for each hypothesis. q0 always tests the value 0. The
    attributes, such as `data`, may be changed later.

    Example:
        >>> import pyhf
        >>> from pyhf_pvalues.infer import ToyCalculator
        >>> pdf = pyhf.simplemodels.uncorrelated_background([6.0], [9.0], [3.0])
        >>> calculator = ToyCalculator([9, *pdf.config.auxdata], pdf, rtol=0.02, seed=1)
        >>> observed = calculator.teststatistic(1.0)
        >>> clsb, clb, cls = calculator.pvalues(observed, *calculator.distributions(1.0))
        >>> round(float(cls), 1)
        0.2
    """

    def __init__(
        self,
        data: Any,
        pdf: Any,
        init_pars: Any = None,
        par_bounds: Any = None,
        fixed_params: Any = None,
        test_stat: str = "qtilde",
        ntoys: int | None = None,
        track_progress: bool = True,
        **options: Unpack[Options],
    ) -> None:
        self.data, self.pdf, self.test_stat = data, pdf, test_stat
        self.ntoys, self.track_progress = ntoys, track_progress
        self.init_pars = pdf.config.suggested_init() if init_pars is None else init_pars
        self.par_bounds = pdf.config.suggested_bounds() if par_bounds is None else par_bounds
        self.fixed_params = pdf.config.suggested_fixed() if fixed_params is None else fixed_params
        self._options, self._known = options, list[Any]()
        self._tests: dict[float, SignalTest] = {}
        self._distributions: dict[float, tuple[Distribution, Distribution]] = {}
        self._settings(None)  # refuses bad options now
        self._follow_attributes()

    def teststatistic(self, poi_test: Any) -> Any:
        """The statistic of the observed data."""
        return tensor(self._test(poi_test).statistic)

    def distributions(
        self, poi_test: Any, track_progress: bool | None = None
    ) -> tuple[Distribution, Distribution]:
        """Under the tested value; and under the background, or a signal of 1 for q0."""
        test = self._test(poi_test)
        if test.value not in self._distributions:
            test.settings = self._settings(track_progress)
            result = for_bare_numbers(
                run_test(_DistributionsTest(test, is_q0=self.test_stat == "q0"))
            )
            tested, other = (
                Distribution(toys, int(self.ntoys or len(toys)), test.statistic)
                for toys in map(result.toys.__getitem__, HYPOTHESES)
            )
            self._distributions[test.value] = tested, other
        return self._distributions[test.value]

    def pvalues(
        self,
        teststat: Any,
        sig_plus_bkg_distribution: Distribution,
        bkg_only_distribution: Distribution,
    ) -> tuple[Any, Any, Any]:
        """CLs+b, CLb and CLs."""
        clsb = sig_plus_bkg_distribution._tail(teststat)
        clb = bkg_only_distribution._tail(teststat)
        return tensor(clsb.p), tensor(clb.p), tensor(np.exp(log_cls(clsb, clb)))

    def expected_pvalues(
        self, sig_plus_bkg_distribution: Distribution, bkg_only_distribution: Distribution
    ) -> list[list[Any]]:
        """The bands of CLs+b, CLb and CLs."""
        outcomes = Outcomes.of(sig_plus_bkg_distribution._toys, bkg_only_distribution._toys)
        bands = [*map(outcomes.percentiles, (outcomes.clsb, outcomes.clb)), outcomes.band()]
        return [[tensor(value) for value in band[0]] for band in bands]

    def _follow_attributes(self) -> None:
        """Start afresh if the data or any other attribute has been changed, as pyhf allows."""
        arrays = self.data, self.init_pars, self.par_bounds, self.fixed_params
        now = [self.pdf, self.test_stat, self.ntoys, *map(_as_lists, arrays)]
        if now != self._known:
            pyhf.infer.utils.get_test_stat(self.test_stat)
            self._model, self._known = model_from_arguments(self.data, self.pdf, *arrays[1:]), now
            self._tests.clear()
            self._distributions.clear()

    def _require_within_bounds(self, value: float) -> None:
        poi, lower, upper = require_poi(self._model, reaches_zero=False)
        if not lower <= value <= upper:
            raise InputError(
                f"poi_test={value:g} lies outside the bounds ({lower:g}, {upper:g}) of {poi!r}. "
                f"Widen par_bounds[{self.pdf.config.poi_index}], starting from "
                "pdf.config.suggested_bounds(), or test a value within them."
            )

    def _test(self, poi_test: Any) -> SignalTest:
        self._follow_attributes()
        model, settings = self._model, self._settings(None)
        value = 0.0 if self.test_stat == "q0" else finite_number(poi_test, "poi_test")
        if value not in self._tests:
            if self.test_stat == "q0":
                poi, _, upper = require_poi(model, reaches_zero=True)
                signal = Hypothesis.of(model.fix({poi: min(1, upper)}), settings.minimizer)
                self._tests[value] = SignalTest(signal, model, value, settings, span=(0, upper))
            else:
                self._require_within_bounds(value)
                background = fit_background(model, settings)
                self._tests[value] = SignalTest(background, model, value, settings)
        return self._tests[value]

    def _settings(self, track_progress: bool | None) -> Settings:
        shows = self.track_progress if track_progress is None else track_progress
        return Settings.of(with_budget(self._options, self.ntoys, len(HYPOTHESES), shows))


def _as_lists(array: Any) -> Any:
    """A copy that can be compared, of anything that may stand for an array."""
    if isinstance(array, list | tuple):
        return [*map(_as_lists, array)]
    return array.tolist() if hasattr(array, "tolist") else array


def with_budget(options: Options, ntoys: int | None, n_hypotheses: int, shows: bool) -> Options:
    """The options, with pyhf's `ntoys` and `track_progress` among them."""
    merged: Options = {"progress": None if shows else False, **options}
    if ntoys is not None:
        if finite_number(ntoys, "ntoys") < 1:
            raise InputError(f"ntoys must be at least 1, not {ntoys!r}. Leave it out to use rtol.")
        budget = n_hypotheses * int(ntoys)
        merged["max_toys"] = min(budget, options.get("max_toys") or budget)
    return merged


def for_bare_numbers(result: ResultT) -> ResultT:
    """Bare numbers carry no remarks, so even those of a precise result become warnings."""
    for message in result.warnings if result.precise else ():
        warn(message)
    return result


def tensor(value: Any) -> Any:
    """Of pyhf's present backend."""
    return pyhf.tensorlib.astensor(value)
