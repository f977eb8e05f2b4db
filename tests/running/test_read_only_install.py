import os
import shutil
import subprocess
import sys
from pathlib import Path

import pyhf_pvalues as pv

_SCRIPT = """
import pyhf_pvalues as pv
model = pv.Model(lambda a: [a], {"a": 2}, [pv.Poisson("n", 0)])
print(pv.__file__, model.deviance())  # the least that needs compiled code
"""


def test_the_package_runs_with_nowhere_to_keep_a_cache(tmp_path):
    """Files stand where the caches' folders would go, since permissions do not hold back root."""
    package = tmp_path / "pyhf_pvalues"
    shutil.copytree(Path(pv.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for module in list(package.rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    blocked = dict.fromkeys(
        ["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(package / "__pycache__")
    )
    command, environment = [sys.executable, "-c", _SCRIPT], os.environ | blocked
    output = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    assert output == f"{package / '__init__.py'} 4.0\n"
