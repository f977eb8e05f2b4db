import copy
import json
import math
import re

import jsonpatch
import numpy as np
import pyhf
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyhf_pvalues._errors import InputError
from pyhf_pvalues._formats.adapter import from_pyhf
from pyhf_pvalues._formats.patches import select_signal
from tests.histfactory.documents import modifier, sample


def workspace():
    """Every type of modifier, in channels that are not in pyhf's order."""
    signal = sample("signal", [3, -0.5], modifier("mu", "normfactor"), modifier("lumi", "lumi"))
    top = sample(
        "top",
        [10, 20],
        modifier("jes", "normsys", {"lo": 0.9, "hi": 1.1}),
        modifier("jes", "histosys", {"lo_data": [9, 19], "hi_data": [12, 21]}),
        modifier("stat", "staterror", [1, 2]),
    )
    fakes = sample("fakes", [50], modifier("free", "shapefactor"), modifier("mc", "shapesys", [5]))
    lumi = {"name": "lumi", "auxdata": [1], "sigmas": [0.02], "inits": [1], "bounds": [[0.5, 2]]}
    return {
        "channels": [{"name": "SR", "samples": [signal, top]}, {"name": "CR", "samples": [fakes]}],
        "observations": [{"name": "SR", "data": [12, 20.5]}, {"name": "CR", "data": [48]}],
        "measurements": [
            {"name": "search", "config": {"poi": "mu", "parameters": [lumi]}},
            {"name": "calibration", "config": {"poi": "", "parameters": [copy.deepcopy(lumi)]}},
        ],
        "version": "1.0.0",
    }


def add(path, value):
    return {"op": "add", "path": path, "value": value}


def replace(path, value):
    return {"op": "replace", "path": path, "value": value}


def remove(path):
    return {"op": "remove", "path": path}


def refused(message):
    return pytest.raises(InputError, match=re.escape(message))


TOP = "/channels/0/samples/1"
FAKES = "/channels/1/samples/0"
SETTINGS = "/measurements/0/config/parameters"
PATCH = [replace("/observations/1/data", [7])]
PATCHSET = {
    "metadata": {
        "description": "Two signals",
        "digests": {"md5": pyhf.utils.digest(workspace(), "md5")},
        "labels": ["mass"],
        "references": {"hepdata": "ins0000000"},
    },
    "patches": [
        {"metadata": {"name": "light", "values": [100]}, "patch": PATCH},
        {"metadata": {"name": "heavy", "values": [900]}, "patch": []},
    ],
    "version": "1.0.0",
}


@pytest.fixture
def write(tmp_path):
    def write(name, document):
        (tmp_path / name).write_text(json.dumps(document))
        return tmp_path / name

    return write


@pytest.fixture(scope="module")
def pdf():
    return pyhf.Workspace(workspace()).model()


def test_every_form_gives_the_likelihood_of_pyhf(write, pdf, capfd):
    data = pyhf.Workspace(workspace()).data(pdf)
    point = np.add(pdf.config.suggested_init(), 0.1)
    at_start = pdf.logpdf(pdf.config.suggested_init(), data)
    with_arrays = jsonpatch.apply_patch(workspace(), [replace(f"{TOP}/data", np.array([10, 20]))])
    for label, *arguments in [
        ("ws.json", write("ws.json", workspace())),
        ("workspace", with_arrays),
        ("workspace", pyhf.Workspace(workspace())),
        ("workspace", pdf.spec, data[:3]),
        ("pyhf model", pdf, np.array(data)),
        ("pyhf model", pdf, tuple(data[:3])),
    ]:
        model = from_pyhf(*arguments)
        assert (model.name, model.poi, model._measured.tolist()) == (label, "mu", data)
        change = model.deviance(model._space.named(point)) - model.deviance()
        assert change == pytest.approx(2 * (at_start - pdf.logpdf(point, data))[0], rel=1e-12)
    assert capfd.readouterr() == ("", "")


def test_data_replace_the_observations():
    blinded = workspace() | {"observations": []}
    assert from_pyhf(blinded, [1, 2, 3])._measured[:3].tolist() == [1, 2, 3]


def test_edited_observations_of_a_workspace_count_as_in_pyhf():
    edited = pyhf.Workspace(workspace())
    edited.observations["CR"] = [7]
    assert from_pyhf(edited)._measured[0] == 7


def test_the_poi_of_a_measurement_need_not_exist():
    assert from_pyhf(workspace(), measurement="calibration").poi is None
    assert from_pyhf(workspace(), patches=[remove("/channels/0/samples/0")]).poi == "mu"
    with refused("no measurement named 'serach'. Did you mean 'search'?"):
        from_pyhf(workspace(), measurement="serach")


def test_patches_come_in_many_forms(write):
    path = write("patch.json", PATCH)
    for patch in (PATCH, jsonpatch.JsonPatch(PATCH), path, pyhf.PatchSet(PATCHSET)["light"]):
        assert from_pyhf(workspace(), patches=[patch])._measured[0] == 7
        assert from_pyhf(workspace(), patches=patch)._measured[0] == 7


def test_a_patch_for_a_model_reaches_the_chosen_measurement():
    patch = [add("/parameters/-", {"name": "mu", "bounds": [[-1, 3]]})]
    model = from_pyhf(workspace(), patches=patch, measurement="calibration")
    assert model.parameters["mu"].bounds == (-1, 3)


def test_the_objects_of_the_user_are_left_alone():
    source = workspace()
    patches = [[add("/channels/1/samples/-", sample("new", [1]))], [remove(f"{FAKES}/modifiers/0")]]
    patches.append([replace("/channels/1/samples/1/data/0", 2)])
    before = copy.deepcopy((source, patches))
    from_pyhf(source, patches=patches)
    assert (source, patches) == before


def test_signals_are_selected_by_name(write):
    path = write("signals.json", PATCHSET)
    model = from_pyhf(workspace(), patches=[select_signal(path, "light")])
    assert (model.name, model._measured[0]) == ("workspace + light", 7)
    with refused("signals.json: There is no signal named 'hevy'. Did you mean 'heavy'?"):
        select_signal(path, "hevy")
    with refused("2 signals: 'light', 'heavy'"):
        select_signal(path, None)
    with refused("not a patchset"):
        select_signal(write("ws.json", workspace()), "light")


@pytest.mark.parametrize(
    ("source", "patches", "message"),
    [
        (PATCHSET, (), "a patchset, not a workspace"),
        (PATCH, (), "a patch, not a workspace"),
        (42, (), "not a pyhf workspace"),
        ({"channels": {1, 2}}, (), "it holds a set"),
        (workspace(), [PATCHSET], "a patchset, not a patch"),
        (workspace(), [workspace()], "not a JSON patch"),
        (workspace(), [PATCH, [remove("/channels/5")]], "of patch 2 ('remove' at '/channels/5')"),
    ],
)
def test_mix_ups_are_named(source, patches, message):
    with refused(message):
        from_pyhf(source, patches=patches)


FAULTS = {
    "channel 'SR', sample 'top', data, bin 1: found nan": replace(f"{TOP}/data/1", math.nan),
    "modifier 'jes', data, hi: found '1.1'": replace(f"{TOP}/modifiers/0/data/hi", "1.1"),
    "modifier 'jes', data: 'lo_data' is missing": remove(f"{TOP}/modifiers/1/data/lo_data"),
    "Did you mean 'normsys'?": replace(f"{TOP}/modifiers/0/type", "normSys"),
    "parameter 'lumi': There is no key named 'fix'": add(f"{SETTINGS}/0/fix", True),
    "channel 'CR', samples: the list is empty": remove(FAKES),
    "Replace it with '1.0.0'": replace("/version", "2"),
    "channel 'SR', bin 1 is -2": replace("/observations/0/data/1", -2),
    "observation of channel 'CR' has length 2": add("/observations/1/data/-", 1),
    "Channel 'CR' has no observation": remove("/observations/1"),
    "2 observations named 'SR'": replace("/observations/1/name", "SR"),
    "2 channels named 'SR'": replace("/channels/1/name", "SR"),
    "2 samples named 'signal' in channel 'SR'": replace(f"{TOP}/name", "signal"),
    "sample 'top' in channel 'SR' has length 3": add(f"{TOP}/data/-", 1),
    "hi_data of modifier 'jes'": remove(f"{TOP}/modifiers/1/data/hi_data/0"),
    "data of modifier 'stat'": remove(f"{TOP}/modifiers/2/data/0"),
    "has the factor 0": replace(f"{TOP}/modifiers/0/data/lo", 0),
    "both 2 and 1 bins": add(f"{TOP}/modifiers/-", modifier("free", "shapefactor")),
    "shapesys cannot be shared": add(f"{TOP}/modifiers/-", modifier("mc", "shapesys", [1, 1])),
    "a normfactor and a normsys": replace(f"{TOP}/modifiers/0/name", "mu"),
    "'stat' is on different": add(f"{FAKES}/modifiers/-", modifier("stat", "staterror", [1])),
    "'lumi' has no default for 'auxdata'": remove(f"{SETTINGS}/0"),
    "'lumi' has 0 in its 'sigmas'": replace(f"{SETTINGS}/0/sigmas", [0]),
    "[2, 0.5], the wrong way round": replace(f"{SETTINGS}/0/bounds", [[2, 0.5]]),
    "pair of bounds of parameter 'lumi'": replace(f"{SETTINGS}/0/bounds", [[2]]),
    "without its initial value 11": add(f"{SETTINGS}/-", {"name": "mu", "inits": [11]}),
    "'inits' of parameter 'stat'": add(f"{SETTINGS}/-", {"name": "stat", "inits": [1]}),
    "slash in its name": replace(f"{TOP}/modifiers/2/name", "stat/SR"),
    "beyond the limit of 1e+15": replace("/observations/0/data/0", 1e16),
    "beyond the limit of 1e+30": replace(f"{FAKES}/data/0", 1e200),
    "a normfactor, which takes no 'sigmas'": add(f"{SETTINGS}/-", {"name": "mu", "sigmas": [1]}),
    "auxiliary data of 'mc', entry 0 is -1": add(f"{SETTINGS}/-", {"name": "mc", "auxdata": [-1]}),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_located(write, message):
    path = write("ws.json", jsonpatch.apply_patch(workspace(), [FAULTS[message]]))
    with pytest.raises(InputError, match=rf"^ws\.json: .*{re.escape(message)}"):
        from_pyhf(path)


def test_a_built_model_is_checked_too(pdf):
    for message, data, options in [
        ("Pass them as `data`", None, {}),
        ("list of 3 counts, or of 8 values", [1, 2], {}),
        ("not a list of numbers", {"SR": [1, 2]}, {}),
        ("channel 'CR', bin 0 is inf", [math.inf, 2, 3], {}),
        ("not to a built model", [1, 2, 3], {"patches": PATCH}),
        ("not to a built model", [1, 2, 3], {"measurement": "search"}),
    ]:
        with refused(message):
            from_pyhf(pdf, data, **options)
    with refused("batch_size"):
        from_pyhf(pyhf.Model(pdf.spec, batch_size=2, poi_name=None), [1, 2, 3])
    with refused("bin 1 is nan at the initial values"):
        from_pyhf(pyhf.simplemodels.uncorrelated_background([1, math.nan], [5, 5], [1, 1]), [])


def test_an_oversized_model_is_refused_before_it_is_built():
    samples = [sample(f"s{i}", [1] * 100, modifier(f"k{i}", "normfactor")) for i in range(1000)]
    with refused("1,000 modifiers × 1,000 samples × 100 bins"):
        from_pyhf({"channels": [{"name": "SR", "samples": samples}]}, [1] * 100)


def pointers(node, prefix=""):
    if isinstance(node, dict | list):
        for key, child in node.items() if isinstance(node, dict) else enumerate(node):
            yield f"{prefix}/{key}"
            yield from pointers(child, f"{prefix}/{key}")


PATHS = st.sampled_from(list(pointers(workspace())))
ODD_NUMBERS = [0, -1, 1e-320, 1e308, 10**30, math.nan, -math.inf]
VALUES = st.sampled_from([*ODD_NUMBERS, None, True, "", "lumi", "a/b", "shapesys", [], [[]], {}])
MUTATIONS = st.fixed_dictionaries(
    {
        "op": st.sampled_from(["replace", "add", "remove", "copy", "move"]),
        "path": PATHS,
        "from": PATHS,
        "value": VALUES,
    }
)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.lists(MUTATIONS, min_size=1, max_size=2))
def test_a_mutated_workspace_is_sound_or_refused(mutations):
    try:
        model = from_pyhf(workspace(), patches=[mutations])
    except InputError:
        return
    assert np.isfinite(model._theory.predict(model._space.start[None])).all()
    assert np.isfinite(model._measured).all()
