"""pyhf_pvalues.infer, against pyhf itself and against exact sums."""

import inspect
import itertools
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyhf
import pytest
from matplotlib.figure import Figure
from pyhf.contrib.viz import brazil
from pyhf.infer.intervals.upper_limits import upper_limit as pyhf_upper_limit
from scipy import optimize, stats

import pyhf_pvalues as pv
from pyhf_pvalues import infer
from validation import exact

QUICK = {"rtol": 0.1, "seed": 1, "workers": 1}
FINE = QUICK | {"rtol": 0.02}
THREE_ERRORS = 3 * FINE["rtol"]
FOR_BANDS = QUICK | {"rtol": 0.005}  # which leaves the low end of a band with an error of 5%
FLAGS = ("return_tail_probs", "return_expected", "return_expected_set", "return_calculator")

FEW = exact.Counting([6], [3], [1], [5])
MANY = exact.Counting([200], [10_000], [50], [10_100])


def arguments(counting=FEW):
    pdf = counting.pyhf_model()
    return [*counting.observed, *pdf.config.auxdata], pdf


def layout(value):
    if isinstance(value, tuple | list):
        return type(value), [layout(each) for each in value]
    if hasattr(value, "teststatistic"):
        return "calculator"
    return type(value), value.shape, value.dtype


@pytest.fixture(params=["numpy", "jax"])
def backend(request):
    pyhf.set_backend(request.param)
    chosen = pyhf.get_backend()
    yield
    unchanged = pyhf.get_backend() == chosen
    pyhf.set_backend("numpy")
    assert unchanged


_CALCULATOR = pyhf.infer.calculators.ToyCalculator
_METHODS = ("teststatistic", "distributions", "pvalues", "expected_pvalues")


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (infer.hypotest, pyhf.infer.hypotest),
        (infer.upper_limit, pyhf_upper_limit),
        (infer.ToyCalculator, _CALCULATOR),
        *((getattr(infer.ToyCalculator, name), getattr(_CALCULATOR, name)) for name in _METHODS),
    ],
)
def test_the_signatures_are_those_of_pyhf(ours, theirs):
    def named(function):
        return [
            (name, None if name in ("calctype", "ntoys") else each.default)
            for name, each in inspect.signature(function).parameters.items()
            if each.kind != each.VAR_KEYWORD
        ]

    assert named(ours) == named(theirs)


@pytest.mark.parametrize("test_stat", ["q0", "q", "qtilde"])
def test_all_flags_give_the_layout_of_pyhf(test_stat):
    call = float(test_stat != "q0"), *arguments()
    bounds = [(-0.3 if test_stat == "q" else 0, 10), (1e-10, 10)]
    combinations = list(itertools.product([False, True], repeat=len(FLAGS)))
    for flags in combinations[:: 1 if test_stat == "qtilde" else 5]:
        keywords = dict(zip(FLAGS, flags, strict=True), test_stat=test_stat, par_bounds=bounds)
        ours = infer.hypotest(*call, **keywords, **QUICK)
        assert layout(ours) == layout(pyhf.infer.hypotest(*call, **keywords))


@pytest.mark.slow
@pytest.mark.parametrize("test_stat", ["q0", "q", "qtilde"])
def test_large_yields_give_the_asymptotic_values(test_stat):
    call = float(test_stat != "q0"), *arguments(MANY)
    keywords = dict.fromkeys(FLAGS[:3], True) | {"test_stat": test_stat}
    keywords["par_bounds"] = [(-10 if test_stat == "q" else 0, 10), (0.5, 2)]
    ours = infer.hypotest(*call, **keywords, **FOR_BANDS)
    theirs = pyhf.infer.hypotest(*call, **keywords)
    np.testing.assert_allclose(np.hstack(ours[:3]), np.hstack(theirs[:3]), rtol=THREE_ERRORS)
    # Where the statistic is 0, toys give 1 and the formulae do not.
    np.testing.assert_allclose(ours[3][:4], theirs[3][:4], rtol=0.15)


def test_few_events_give_the_exact_sums(backend):
    data, pdf = arguments()
    data, answer = pyhf.tensorlib.astensor(data), exact.exclusion(FEW)
    found = infer.hypotest(
        1.0, data, pdf, return_tail_probs=True, return_expected_set=True, **FOR_BANDS
    )
    p0 = infer.hypotest(0.0, data, pdf, test_stat="q0", **FINE)
    np.testing.assert_allclose(
        [p0, found[0], *found[1]],
        [exact.discovery(FEW), answer.cls, answer.clsb, answer.clb],
        rtol=THREE_ERRORS,
    )
    np.testing.assert_allclose(found[2], exact.expected_band(FEW), rtol=0.15)
    number = pyhf.tensorlib.astensor(1.0)
    assert layout((p0, *found)) == layout((number, number, [number] * 2, [number] * 5))


@pytest.mark.parametrize("container", [list, np.array])
def test_start_bounds_and_fixed_parameters_are_honoured(container):
    data, pdf = arguments()
    answer = stats.poisson.sf(5 - 1, 3 * 0.5)
    for settings in (
        {"init_pars": [1, 0.5], "fixed_params": [False, True]},
        {"init_pars": [1, 0.45], "par_bounds": [(0, 10), (0.4, 0.5)]},
    ):
        given = {name: container(value) for name, value in settings.items()}
        p = infer.hypotest(0, data, pdf, test_stat="q0", **given, **FINE)
        calculator = infer.ToyCalculator(data, pdf, test_stat="q0", **given)
        q0 = 2 * (5 * np.log(5 / 1.5) - 5 + 1.5)
        assert calculator.teststatistic(0) == pytest.approx(q0, abs=1e-4)
        if "fixed_params" in settings:
            assert p == pytest.approx(answer, rel=THREE_ERRORS)


@pytest.mark.parametrize(
    ("setting", "rescue"),
    [
        ({"bounds": [[0, 0.9]]}, {"init_pars": [0.5, 1], "par_bounds": [(0, 10), (1e-10, 10)]}),
        ({"inits": [20]}, {"init_pars": [1, 1]}),
        ({"fixed": True}, {"fixed_params": [False, False]}),
    ],
)
def test_arguments_rescue_a_models_own_settings(setting, rescue):
    data, sound = arguments()
    pdf = pyhf.Model(sound.spec | {"parameters": [{"name": "mu", **setting}]}, poi_name="mu")
    bounds = pdf.config.suggested_bounds()
    with pytest.raises((ValueError, pyhf.exceptions.InvalidModel)):
        infer.hypotest(0.5, data, pdf)
    cls = infer.hypotest(1.0, data, pdf, **rescue, **FINE)
    assert cls == pytest.approx(exact.exclusion(FEW).cls, rel=THREE_ERRORS)
    assert pdf.config.suggested_bounds() == bounds


@pytest.mark.parametrize(
    ("change", "error"),
    [
        ({"pdf": pyhf.Model(FEW.pyhf_model().spec, poi_name=None)}, pyhf.exceptions.UnspecifiedPOI),
        ({"fixed_params": [True, False]}, pyhf.exceptions.InvalidModel),
        ({"data": [1, 2, 3]}, pyhf.exceptions.InvalidPdfData),
        ({"test_stat": "t"}, pyhf.exceptions.InvalidTestStatistic),
        ({"calctype": "toys"}, KeyError),
        ({"init_pars": [1, 11]}, ValueError),
        ({"poi_test": 11}, ValueError),
        ({"poi_test": -1}, ValueError),
        ({"nonsense": 1}, TypeError),
    ],
)
def test_bad_input_raises_what_pyhf_raises(change, error):
    data, pdf = arguments()
    for hypotest in (pyhf.infer.hypotest, infer.hypotest):
        with pytest.raises(error):
            hypotest(**{"poi_test": 1.0, "data": data, "pdf": pdf} | change)


@pytest.mark.parametrize("ntoys", [0, -5, "many"])
def test_a_bad_ntoys_is_named(ntoys):
    with pytest.raises(pv.PValueError, match="ntoys"):
        infer.hypotest(1.0, *arguments(), ntoys=ntoys)


@pytest.mark.parametrize(("test_stat", "n_hypotheses"), [("q0", 1), ("qtilde", 2)])
def test_ntoys_is_a_budget_per_hypothesis(test_stat, n_hypotheses, tmp_path):
    data, pdf = arguments()
    with pytest.warns(pv.PValueWarning) as caught:
        infer.hypotest(1, data, pdf, test_stat=test_stat, ntoys=300, save=tmp_path / "run")
    assert pv.load(tmp_path / "run").n_toys == 300 * n_hypotheses
    assert "ntoys" in str(caught[0].message)
    assert caught[0].filename == __file__


def test_the_run_file_of_q0_is_not_that_of_an_exclusion(tmp_path):
    options = QUICK | {"save": tmp_path / "run", "return_tail_probs": True}
    infer.hypotest(0, *arguments(), test_stat="q0", **options)
    with pytest.raises(pv.PValueError, match="another test"):
        infer.hypotest(0, *arguments(), **options)


def test_notes_on_a_precise_result_become_warnings():
    with pytest.warns(pv.PValueWarning, match="upper bound"):
        infer.hypotest(0, *arguments(), [0.1, 1], [(0, 0.3), (0.1, 10)], test_stat="q0", **QUICK)


def test_ctrl_c_ends_a_scan():
    class Impatient(ThreadPoolExecutor):
        def submit(self, *_):
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt), pytest.warns(pv.PValueWarning):
        infer.upper_limit(*arguments(), [1, 2], executor=Impatient())


def test_asymptotics_are_left_to_pyhf():
    data, pdf = arguments()
    keywords = {"calctype": "asymptotics", "ntoys": 5, **QUICK}
    assert infer.hypotest(1, data, pdf, **keywords) == pyhf.infer.hypotest(1, data, pdf)
    limit, _ = infer.upper_limit(data, pdf, level=0.1, **keywords)
    assert pyhf.infer.hypotest(limit, data, pdf) == pytest.approx(0.1, rel=1e-2)
    scan = np.linspace(0, 4, 5)
    ours, theirs = infer.upper_limit(data, pdf, scan, **keywords), pyhf_upper_limit(data, pdf, scan)
    np.testing.assert_allclose(np.hstack(ours), np.hstack(theirs))


def test_the_calculator_works_as_in_the_tutorial_of_pyhf(backend):
    data, pdf = arguments(MANY)
    bounds = [(-10, 10), (0.5, 2)]
    calculator = infer.ToyCalculator(data, pdf, par_bounds=bounds, test_stat="q", **FINE)
    statistic = calculator.teststatistic(1.0)
    with_signal, without = calculator.distributions(1.0, track_progress=False)
    # In the limit, the root of q is a unit normal that is cut off at 0.
    sigmas = 200 / np.sqrt(10_100 + 50**2)
    assert statistic == pytest.approx((sigmas / 2) ** 2, abs=0.01)
    edges = np.array([0.1, 0.5, 1, 2, 4, 8])
    for distribution, mean in ((with_signal, 0), (without, sigmas)):
        counts, _ = np.histogram(distribution.samples, edges)
        expected = np.diff(stats.norm.cdf(np.sqrt(edges), mean))
        np.testing.assert_allclose(counts / len(distribution.samples), expected, atol=0.03)
        tail = stats.norm.sf(2, mean)
        assert distribution.pvalue(pyhf.tensorlib.astensor([4.0])) == pytest.approx(tail, rel=0.1)
        assert np.sqrt(distribution.expected_value(1)) == pytest.approx(mean + 1, abs=0.1)
        assert distribution.pvalue(0) == 1
    clsb, clb, cls = calculator.pvalues(statistic, with_signal, without)
    assert cls == pytest.approx(float(clsb / clb))
    assert np.shape(calculator.expected_pvalues(with_signal, without)) == (3, 5)
    with pytest.warns(pv.PValueWarning, match="only a bound"):
        assert with_signal.pvalue(1000) > 0


def test_there_are_ntoys_samples():
    distributions = infer.ToyCalculator(*arguments(), ntoys=5000, **QUICK).distributions(1)
    assert [each.samples.shape for each in distributions] == [(5000,), (5000,)]


@pytest.mark.slow
@pytest.mark.parametrize("scan", [None, np.linspace(0, 3, 16)])
def test_a_limit_is_exact_and_fits_the_plots_of_pyhf(scan, backend):
    known = exact.Counting([6], [3], None, [5])
    options = FINE | {"rtol": 0.05 if scan is not None else 0.02}
    limit, expected, (points, results) = infer.upper_limit(
        *arguments(known), scan, 0.1, True, **options
    )

    def answer(count):
        def margin(mu):
            return stats.poisson.cdf(count, 6 * mu + 3) / stats.poisson.cdf(count, 3) - 0.1

        return optimize.brentq(margin, 0, 10)

    assert limit == pytest.approx(answer(5), rel=THREE_ERRORS)
    np.testing.assert_allclose(expected, [answer(n) for n in (0, 1, 3, 5, 7)], rtol=0.12)
    number = pyhf.tensorlib.astensor(1.0)
    assert layout((limit, expected)) == layout(results[0]) == layout((number, [number] * 5))
    artists = brazil.plot_results(points, results, test_size=0.1, ax=Figure().subplots())
    assert len(artists.cls_obs.get_xdata()) == len(points)


def test_a_limit_beyond_the_scan_warns():
    with pytest.warns(pv.PValueWarning, match="outside the scan"):
        limit, _ = infer.upper_limit(*arguments(), [0.1, 0.2], **QUICK)
    assert limit == 0.2


@pytest.mark.parametrize(
    "keywords", [{"level": 0.95}, {"test_stat": "q0"}, {"scan": []}, {"scan": [1], "save": "run"}]
)
def test_a_senseless_limit_is_refused(keywords):
    with pytest.raises(pv.PValueError):
        infer.upper_limit(*arguments(), **keywords)


def test_it_can_take_the_place_of_pyhfs_hypotest(monkeypatch):
    data, pdf = arguments()
    expected = pyhf.infer.hypotest(1, data, pdf)
    infer._pyhf_hypotest.cache_clear()  # as if the package were imported after the change
    for home in (pyhf.infer, pyhf.infer.intervals.upper_limits):
        monkeypatch.setattr(home, "hypotest", infer.hypotest)
    assert pyhf.infer.hypotest(1, data, pdf, calctype="asymptotics") == expected
    limit, _ = pyhf_upper_limit(
        data, pdf, np.array([0.5, 1, 2, 3]), expected, calctype="asymptotics"
    )
    assert limit == pytest.approx(1)


def test_the_flags_of_hypotest_shape_the_results_of_a_limit():
    keywords = {"scan": [0.3, 1, 2, 5], "calctype": "asymptotics"}
    plain = infer.upper_limit(*arguments(), **keywords)
    flags = {"return_results": True, "return_tail_probs": True, "return_expected_set": True}
    *limits, (points, results) = infer.upper_limit(*arguments(), **keywords, **flags)
    assert tuple(limits) == plain
    assert len(points) == len(results)
    for cls, (clsb, clb), band in results:
        assert (cls, len(band)) == (pytest.approx(min(clsb / clb, 1)), 5)


def test_a_calculator_follows_changes_of_its_attributes():
    data, pdf = arguments()
    calculator = infer.ToyCalculator(list(data), pdf, **QUICK)
    before = calculator.teststatistic(1)
    calculator.data = [1, *data[1:]]
    assert calculator.teststatistic(1) == infer.ToyCalculator([1, *data[1:]], pdf).teststatistic(1)
    assert calculator.teststatistic(1) > before
    calculator.data[0] = data[0]
    assert calculator.teststatistic(1) == before
    calculator.fixed_params = [False, True]
    assert calculator.teststatistic(1) > before


def test_a_value_outside_the_bounds_names_the_argument_to_change():
    with pytest.raises(pv.PValueError, match=r"Widen par_bounds\[0\]"):
        infer.hypotest(12, *arguments())
