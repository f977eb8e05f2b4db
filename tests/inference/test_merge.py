import numpy as np
import pytest
from scipy import stats

import pyhf_pvalues as pv
from tests.inference.calls import (
    QUICK,
    assert_identical,
    call,
    compare,
    gaussian,
    linear,
    quietly,
    unbroken,
)
from validation import exact
from validation.problems.inverted import INVERTED


def job(seed, **options):
    return quietly(compare, gaussian(linear), **QUICK | {"seed": seed} | options)


@pytest.mark.slow
def test_four_jobs_halve_the_error_and_their_pulls_are_honest():
    known = exact.Counting([6], [3], None, [12])
    model, answer = known.model(), stats.poisson.sf(12 - 1, 3)
    jobs = [pv.discovery(model, rtol=0.1, seed=seed, workers=1) for seed in range(80)]
    merged = [pv.merge(*jobs[first : first + 4]) for first in range(0, len(jobs), 4)]
    ratio = np.mean([each.p_error for each in merged]) / np.mean([each.p_error for each in jobs])
    assert ratio == pytest.approx(0.5, abs=0.05)
    pulls = np.array([(each.p - answer) / each.p_error for each in merged])
    assert abs(pulls.mean()) < 3 / np.sqrt(len(pulls))
    assert abs(pulls.std() - 1) < 3 / np.sqrt(2 * len(pulls))
    assert merged[0].n_toys == sum(each.n_toys for each in jobs[:4])


@pytest.mark.parametrize("name", ["discovery", "exclusion", "upper-limit", "region"])
def test_files_and_results_merge_alike(name, tmp_path):
    paths = [tmp_path / f"{seed}.npz" for seed in range(3)]
    results = [call(name, seed=seed, save=path) for seed, path in enumerate(paths)]
    assert_identical(pv.merge(*paths), pv.merge(*results))
    assert_identical(pv.merge(paths[0]), results[0])
    if hasattr(results[0], "toys"):  # the others keep only their estimates
        assert_identical(pv.merge(pv.merge(*results[:2]), str(paths[2])), pv.merge(*results))


def test_merged_exclusions_agree_with_the_exact_sum():
    counting = exact.Counting([6], [3], [1], [3])
    jobs = [pv.exclusion(counting.model(), rtol=0.04, seed=seed) for seed in range(4)]
    merged = pv.merge(*jobs)
    assert merged.cls == pytest.approx(exact.exclusion(counting).cls, abs=3 * merged.cls_error)
    assert merged.cls_error == pytest.approx(jobs[0].cls_error / 2, rel=0.2)


@pytest.mark.parametrize("name", ["limit", "interval", "region"])
def test_merged_limits_intervals_and_regions_agree_with_closed_forms(name):
    (problem,) = (each for each in INVERTED if each.name == name)
    jobs = [problem.run(rtol=0.03, seed=seed, workers=1) for seed in range(4)]
    values, errors = np.array(problem.read(pv.merge(*jobs)))
    assert np.all(np.abs(values - problem.answers()) < 3.5 * errors)
    assert errors.sum() < 0.75 * np.mean([np.sum(problem.read(each)[1]) for each in jobs])


def test_jobs_that_ran_out_of_budget_are_precise_together():
    jobs = [job(seed, rtol=0.01, max_toys=1000) for seed in range(8)]
    assert not any(each.precise for each in jobs)
    assert (pv.merge(*jobs).precise, pv.merge(*jobs).warnings) == (True, ())


def test_jobs_that_ended_in_their_pilots_do_not_dilute_p():
    stubs = [job(seed, max_seconds=1e-9) for seed in range(2, 10)]
    assert pv.merge(job(1), *stubs).p == job(1).p
    with pytest.warns(pv.PValueWarning):
        assert not pv.merge(*stubs).precise


def test_plain_jobs_without_a_hit_count():
    jobs = [job(seed, method="plain", threshold=7, max_toys=100) for seed in range(10)]
    assert 0 < sum(each.is_upper_bound for each in jobs) < len(jobs)
    n_hits = sum(np.sum(each.toys.statistic >= 7) for each in jobs)
    assert quietly(pv.merge, *jobs).p == pytest.approx(n_hits / 1000)


@pytest.mark.parametrize(
    ("runs", "message"),
    [
        (list, "at least one"),
        (lambda: [job(1), job(1, rtol=0.05)], "same toys"),
        (lambda: [pv.merge(job(1), job(2)), job(2)], "same toys"),
        (lambda: [job(1), job(2, threshold=9)], "another test"),
        (lambda: [job(1), unbroken("exclusion")], "another test"),
        (lambda: [unbroken("interval"), unbroken("upper-limit")], "another test"),
        (lambda: [[job(1), job(2)]], "not a list"),
        (lambda: ["no such file"], "does not exist"),
    ],
)
def test_what_cannot_be_merged_is_refused(runs, message):
    with pytest.raises(pv.PValueError, match=message):
        pv.merge(*runs())
