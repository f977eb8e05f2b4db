"""The cache of compiled code, in a copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pyhf_pvalues
from pyhf_pvalues._compiling.cache import sources_of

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


def notices(install, script=SCRIPT, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(install.parent / "user")} | variables
    command = [sys.executable, "-c", script]
    done = subprocess.run(
        command, cwd=install.parent, env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (0, "3.0\n"), done.stderr
    return done.stderr


def test_code_is_compiled_once_and_again_when_a_callee_changes_or_the_file_is_damaged(install):
    assert "compiling" in notices(install)
    with (install / "_model" / "terms.py").open("a") as caller:
        caller.write("# A new version.\n")
    assert notices(install) == ""
    (kept,) = install.rglob("*.nbc")
    kept.write_bytes(kept.read_bytes()[:-100])
    assert "compiling" in notices(install)
    with (install / "_compiling" / "lanes.py").open("a") as callee:
        callee.write("# A new version.\n")
    assert "compiling" in notices(install)


def test_the_digest_follows_imports_of_constants_and_of_modules():
    sources = sources_of("pyhf_pvalues._histfactory.fit")
    assert {"._histfactory.tables", "._fitting.gauss_newton", "._fitting.step"} <= sources.keys()
    assert "._model.model" not in sources


def test_a_read_only_install_keeps_its_code_in_the_users_cache(install):
    (install / "__pycache__").touch()  # a file in a folder's place stops even root
    assert "compiling" in notices(install)
    assert notices(install) == ""


def test_a_full_disk_costs_only_the_cache(install):
    pytest.importorskip("resource")
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert "NUMBA_CACHE_DIR" in notices(install, full + SCRIPT, PYTHONDONTWRITEBYTECODE="1")
    assert not [*install.parent.rglob("*.nbc"), *install.parent.rglob("*.tmp")]


def test_disabling_the_jit_holds_for_users_code_only_and_notices_can_be_silenced(install):
    quiet = "from pyhf_pvalues._compiling.cache import silence_notices; silence_notices()"
    own = "import numba; f = lambda: 1; assert numba.njit(f) is f"
    assert notices(install, quiet + SCRIPT + own, NUMBA_DISABLE_JIT="1") == ""
