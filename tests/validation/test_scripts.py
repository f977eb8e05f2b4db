"""Each script passes in its quick mode, and its verdicts can go the other way."""

import importlib
import math
from dataclasses import replace

import click
import numpy as np
import pytest
from click.testing import CliRunner
from scipy import special

from validation import __main__ as everything
from validation import checks, intervals, paper
from validation.checks import Check
from validation.coverage import Outcome, Pulls
from validation.problems import BY_NAME


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    ["paper", "coverage --jobs 1", "counting", "intervals --jobs 1", "bump_hunt"],
)
def test_quick_mode_passes(command):
    name, *options = command.split()
    script = importlib.import_module(f"validation.{name}")
    result = CliRunner().invoke(script.main, ["--quick", *options], catch_exceptions=False)
    assert result.exit_code == 0, result.output


def test_all_quick_scripts_are_found_and_one_table_is_printed():
    assert {"coverage", "largest_p", "random_problems"} <= everything.quick_scripts().keys()
    result = CliRunner().invoke(everything.main, ["asymptotics"], catch_exceptions=False)
    assert result.exit_code == 0
    assert "Where the asymptotic formulae fail" in result.output
    assert "Upper limits" not in result.output


def test_a_script_that_fails_is_reported_with_its_output():
    @click.command()
    @checks.quick_option
    def failing(quick):
        click.echo("its table")
        checks.conclude([True, False])

    assert everything.run_quickly(failing) == (False, "its table\n1 of 2 fail.")


def test_a_wrong_reference_is_noticed():
    problem = BY_NAME["bounded-2sigma"]
    row = paper.measure(replace(problem, p=1.5 * problem.p), "geometric", range(1), 0.05, 20_000)
    assert not row.check.agrees


@pytest.mark.parametrize(
    ("value", "error", "reference", "agrees"),
    [
        (1.039, 0.01, 1, True),
        (1.041, 0.01, 1, False),
        (math.nan, 0.01, 1, False),
        (math.inf, math.inf, 1, False),
        (1, 0.01, math.inf, False),
        (math.inf, 0, math.inf, True),
    ],
)
def test_agreement_is_three_errors_plus_the_slack(value, error, reference, agrees):
    assert Check("", value, error, reference).agrees is agrees


def test_a_run_that_is_not_precise_cannot_pass_on_its_large_error():
    assert Check("", 2, 1, 1).passes
    assert not Check("", 2, 1, 1, precise=False).passes


@pytest.mark.parametrize("outcomes", [[True, False], []])
def test_a_failure_or_no_check_at_all_is_an_error(outcomes):
    with pytest.raises(click.ClickException):
        checks.conclude(outcomes)


@pytest.mark.parametrize(
    ("mean", "width", "last", "honest"),
    [
        (0, 1, 0, True),
        (0.35, 1, 0, False),
        (0, 0.75, 0, False),
        (0, 1.3, 0, False),
        (0, 1, -5, False),
    ],
)
def test_dishonest_pulls_are_noticed(mean, width, last, honest):
    pulls = [*(mean + width * special.ndtri((np.arange(299) + 0.5) / 299)), last]
    assert Pulls("", [Outcome(pull, True, 1000) for pull in pulls]).are_honest == honest


def test_only_counts_may_overcover():
    counts, continuous = intervals.STUDIES[0], intervals.STUDIES[-1]
    assert intervals.is_plausible(counts, 320, 400)
    assert not intervals.is_plausible(continuous, 320, 400)
    assert not intervals.is_plausible(counts, 240, 400)
