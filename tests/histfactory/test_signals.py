"""Patchsets and their digests, HEPData downloads, and the counting experiments of a search."""

import copy
import gzip
import io
import json
import pickle
import tarfile
import zipfile

import numpy as np
import pyhf
import pytest

from pyhf_pvalues._errors import InputError, PValueWarning
from pyhf_pvalues._formats.adapter import from_pyhf
from pyhf_pvalues._formats.archives import MAX_MEMBERS
from pyhf_pvalues._formats.counting import counting_experiment
from pyhf_pvalues._formats.files import MAX_FILE_BYTES
from pyhf_pvalues._formats.patches import select_signal
from pyhf_pvalues._formats.signals import numbers_in, signals
from pyhf_pvalues._inference.fingerprint import fingerprint
from tests.histfactory.documents import MU, normsys, patchset, sample, signal_patch, workspace

BACKGROUND = workspace(
    SR=([7], sample("top", [5.0], normsys("jes", 0.9, 1.1))),
    CR=([52], sample("top", [50.0], normsys("jes", 0.8, 1.2))),
)
SORTED = BACKGROUND | {"channels": BACKGROUND["channels"][::-1]}
MASSES = [(200, 0), (200, 60), (300, 60)]
PATCHSET = patchset(BACKGROUND, MASSES)
LAYOUTS = {
    "patchset": {"BkgOnly.json": BACKGROUND, "patchset.json": PATCHSET},
    "loose": {"BkgOnly.json": BACKGROUND}
    | {f"patch.C1_{a}_{b}.json": signal_patch(a / 100) for a, b in MASSES},
}


def said(model):
    return [(each.code, each.is_serious) for each in model._diagnose(model._space.start[None])]


def pack(path, documents):
    """As a folder or an archive, by the path's ending."""
    files = {
        name: each if isinstance(each, bytes) else json.dumps(each).encode()
        for name, each in documents.items()
    }
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in files.items():
                archive.writestr(name, content)
    elif path.suffix:
        with tarfile.open(path, "w:gz" if path.suffix == ".gz" else "w") as archive:
            for name, content in files.items():
                member = tarfile.TarInfo(name)
                member.size = len(content)
                archive.addfile(member, io.BytesIO(content))
    else:
        for name, content in files.items():
            (path / name).parent.mkdir(parents=True, exist_ok=True)
            (path / name).write_bytes(content)
    return path


def test_a_patchset_is_refused_on_another_workspace():
    for given in (PATCHSET, pyhf.PatchSet(PATCHSET)):
        for source in (BACKGROUND, pyhf.Workspace(BACKGROUND)):
            assert said(from_pyhf(source, patchset=given, signal="C1_200_0")) == []
        with pytest.raises(InputError, match=r"digest.*verify=False"):
            from_pyhf(SORTED, patchset=given, signal="C1_200_0")
    with pytest.raises(InputError, match="digest"):
        signals(SORTED, PATCHSET)
    model = from_pyhf(SORTED, patchset=PATCHSET, signal="C1_200_0", verify=False)
    assert said(model) == [("patchset-mismatch", False)]


def test_the_older_ways_to_a_signal_run_and_are_judged():
    for member in (select_signal(PATCHSET, "C1_200_0"), pyhf.PatchSet(PATCHSET)["C1_200_0"]):
        assert said(from_pyhf(BACKGROUND, patches=[member])) == []
        with pytest.warns(PValueWarning, match="digest"):
            assert said(from_pyhf(SORTED, patches=[member])) == [("patchset-mismatch", True)]
    orphan = pyhf.patchset.Patch(copy.deepcopy(PATCHSET["patches"][0]))
    assert said(from_pyhf(BACKGROUND, patches=[orphan])) == [("patchset-mismatch", False)]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("ending", ["", ".tar", ".tar.gz", ".zip"])
def test_every_download_gives_the_models_of_from_pyhf(tmp_path, layout, ending):
    files = {f"search/{r}/{name}": each for r in "AB" for name, each in LAYOUTS[layout].items()}
    files |= {"search/README.md": b"Read me", "search/A/._BkgOnly.json": b"\0\5"}
    path = pack(tmp_path / f"download{ending}", files)
    with pytest.raises(InputError, match=r"2 regions.*'A', 'B'"):
        signals(path)
    found = pickle.loads(pickle.dumps(signals(path, region="A", clip=True)))
    assert (found.labels, list(found.coordinates.values())) == (("m1", "m2"), MASSES)
    for name, model in found.items():
        alone = from_pyhf(BACKGROUND, patchset=PATCHSET, signal=name, clip=True)
        assert fingerprint([model], 0) == fingerprint([alone], 0)
        assert model._theory.same_as(alone._theory)
    assert found["C1_300_60"].predict()["SR"] == [8]


def test_patchsets_in_one_folder_find_their_workspaces(tmp_path):
    files = {"a_bkg.json": SORTED, "b_bkg.json.gz": gzip.compress(json.dumps(BACKGROUND).encode())}
    files |= {"wino_patchset.json": PATCHSET, "bino_patchset.json": patchset(SORTED, MASSES)}
    folder = pack(tmp_path / "download", files)
    assert signals(folder, region="wino")["C1_200_0"].predict()["SR"] == [7]
    assert signals(folder / "bino_patchset.json")["C1_200_0"].predict()["CR"] == [52]


def test_the_paths_in_an_archive_are_never_written(tmp_path):
    (tmp_path / "in").mkdir()
    files = {f"../{name}": each for name, each in LAYOUTS["loose"].items()}
    path = pack(tmp_path / "in" / "download.tar", files)
    assert len(signals(path)) == len(signals(path.parent)) == 3
    assert sorted(tmp_path.rglob("*")) == [path.parent, path]


def test_oversized_and_damaged_archives_are_refused(tmp_path):
    member = tarfile.TarInfo("BkgOnly.json")
    member.size = MAX_FILE_BYTES + 1
    (tmp_path / "large.tar").write_bytes(member.tobuf() + bytes(1024))
    pack(tmp_path / "many.zip", dict.fromkeys(map(str, range(MAX_MEMBERS + 1)), b""))
    whole = pack(tmp_path / "cut.tar", LAYOUTS["patchset"]).read_bytes()
    (tmp_path / "cut.tar").write_bytes(whole[:2000])
    for name, message in [("large.tar", "MiB"), ("many.zip", "members"), ("cut.tar", "again")]:
        with pytest.raises(InputError, match=f"^{name}: .*{message}"):
            signals(tmp_path / name)


def test_a_bad_signal_fails_alone_and_leaves_no_trace(tmp_path):
    top = "/channels/0/samples/0"
    bad = {
        "patch.C1_1_1.json": b"[{",
        "patch.C1_1_2.json": signal_patch("many"),
        "patch.C1_1_3.json": [{"op": "replace", "path": f"{top}/modifiers/0/data/lo", "value": -1}],
        "patch.C1_1_4.json": [{"op": "move", "from": f"{top}/data", "path": f"{top}/name"}],
    }
    found = signals(pack(tmp_path / "download", LAYOUTS["loose"] | bad))
    before = fingerprint([found["C1_200_0"]], 0)
    for name in found.where(m1=1):
        with pytest.raises(InputError, match=name):
            found[name]
    assert fingerprint([found["C1_200_0"]], 0) == before
    assert found.get("absent") is None


def test_signals_are_selected_by_their_coordinates():
    found = signals(BACKGROUND, PATCHSET)
    assert list(found.where(m2=60.0)) == ["C1_200_60", "C1_300_60"]
    for function in (lambda m1: m1 > 250, lambda a, b: a - b > 220, lambda **m: m["m1"] == 300):
        assert list(found.where(function)) == ["C1_300_60"]
    for arguments, message in [({"m3": 1}, "no label named"), ({"m1": 1}, "None of the 3")]:
        with pytest.raises(InputError, match=message):
            found.where(**arguments)
    assert found._digest == signals(BACKGROUND, PATCHSET)._digest != found.where(m2=0)._digest


def test_coordinates_are_the_numbers_in_a_name():
    labels, points = numbers_in(["C1N2_m187p5_60", "C1N2_m200_60", "C1N2_test"])
    assert labels == ("m1", "m2")
    np.testing.assert_array_equal(points, [(187.5, 60), (200, 60), (np.nan, np.nan)])


def test_the_published_archive_opens_as_downloaded(shared):
    plane = signals(shared / "grids" / "sbottom", region="RegionA").where(m3=60)
    assert plane.coordinates["sbottom_1300_205_60"] == (1300, 205, 60)
    assert plane["sbottom_1300_205_60"].poi in plane["sbottom_1300_205_60"].parameters


def test_a_counting_experiment_has_only_its_own_signal():
    document = workspace(
        {"name": "mu", "bounds": [[0, 2]]},
        A=([70], sample("b", [60.0]), sample("old", [9.0], MU, normsys("theory", 0.5, 2))),
        B=([3], sample("b", [2.0], normsys("own", 0.9, 1.1))),
        C=([4, 4], sample("b", [4.0, 5.0]), sample("old", [1.0, 1.0], MU)),
    )
    model = counting_experiment(document, "A", ["A", "B"])
    predicted = {name: list(value) for name, value in model.predict(mu=25).items()}
    assert (predicted, list(model.parameters)) == ({"A": [85], "C": [4, 5]}, ["mu"])
    assert model._space.has_default_bounds.all()
    assert model.parameters["mu"].bounds[1] > 130
    with pytest.raises(InputError, match="has 2 bins"):
        counting_experiment(document, "C")
    assert counting_experiment(workspace(A=([1], sample("b", [2.0]))), "A").poi == "mu"
