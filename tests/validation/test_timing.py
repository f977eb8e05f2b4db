"""The timing scripts run to their end. Their figures are not tested."""

import pyhf
import pytest
from click.testing import CliRunner

from validation import benchmark, growth, starts, workers


@pytest.mark.slow
def test_the_benchmark_times_the_examples_and_leaves_the_backend():
    pytest.importorskip("jax")
    before = pyhf.get_backend()
    result = CliRunner().invoke(benchmark.main, ["--quick"], catch_exceptions=False)
    assert "demo_workspace" in result.output
    assert "Geometric mean" in result.output
    assert pyhf.get_backend() == before


def test_growth_compares_two_sizes_without_a_failed_toy():
    result = CliRunner().invoke(growth.main, ["--quick"], catch_exceptions=False)
    assert result.exit_code == 0
    assert result.output.count(" 0 of ") == 2


def test_the_workers_are_timed():
    result = CliRunner().invoke(workers.main, ["--quick"], catch_exceptions=False)
    assert "two workers" in result.output


def test_more_starts_do_not_change_the_p_of_the_demo():
    assert CliRunner().invoke(starts.main, ["--quick"], catch_exceptions=False).exit_code == 0
