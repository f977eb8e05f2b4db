"""Every public name is explained, and the examples in the docstrings print what they show."""

import doctest
import inspect
import shutil
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import pyhf_pvalues as pv

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (pv, pv.infer, pv.plot)
    for name in module.__all__
}
PUBLIC["Signals"] = type(pv.signals(EXAMPLES / "search"))


def examples_of(name):
    """Of a class, its own come first: those of its methods go on from them."""
    return [each for each in doctest.DocTestFinder().find(PUBLIC[name], globs={}) if each.examples]


@pytest.mark.parametrize("name", [name for name in PUBLIC if examples_of(name)])
def test_the_examples_hold(name, tmp_path, monkeypatch):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    namespace, report = {}, []
    for each in examples_of(name):
        each.globs = namespace
        doctest.DocTestRunner(verbose=False).run(each, out=report.append, clear_globs=False)
    pyplot.close("all")
    assert not report, "".join(report)


def test_all_functions_and_the_methods_of_a_model_have_examples():
    members = PUBLIC | {name: each for name, each in vars(pv.Model).items() if name[0] != "_"}
    functions = {name: each for name, each in members.items() if inspect.isfunction(each)}
    assert not [name for name, each in functions.items() if ">>>" not in each.__doc__]
