"""The cache of compiled code, in a copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pyhf_pvalues

SCRIPT = """
import numpy as np
from pyhf_pvalues._model.poisson import sum_deviances
total = np.zeros(1)
sum_deviances(np.full((1, 1), 1.5), np.zeros((1, 1)), total)
print(total[0])
"""


@pytest.fixture
def install(tmp_path):
    package = Path(pyhf_pvalues.__file__).parent
    shutil.copytree(package, tmp_path / package.name, ignore=shutil.ignore_patterns("__pycache__"))
    return tmp_path / package.name


def is_compiled_anew(install, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
    command = [sys.executable, "-c", SCRIPT]
    done = subprocess.run(
        command, cwd=install.parent, env=environment, capture_output=True, text=True
    )
    assert done.stdout == "3.0\n", done.stderr
    assert len(done.stderr.splitlines()) == done.stderr.count("compiling the fit") <= 1
    return bool(done.stderr)


def test_code_is_compiled_once_and_again_when_a_callee_changes(install):
    assert is_compiled_anew(install)
    assert not is_compiled_anew(install)
    with (install / "_compiling" / "lanes.py").open("a") as callee:
        callee.write("# A new version.\n")
    assert is_compiled_anew(install)


def test_an_install_with_nowhere_to_write_still_runs(install):
    # A file where a folder should be stops even root, which permissions do not.
    blocked = install / "_model" / "__pycache__"
    blocked.touch()
    for _ in range(2):
        assert is_compiled_anew(install, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
