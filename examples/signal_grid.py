"""An invented search for a heavy particle that decays to a light, invisible one.

It writes what HEPData would offer, a background-only workspace and a patchset of signals, into
the folder `search`, of which examples/search is a copy. Then it draws the exclusion contours from
toys. So does the command

    pyhf-pvalues grid examples/search --plot contour.pdf
"""

import json
from pathlib import Path

import numpy as np
import pyhf
from scipy import stats

import pyhf_pvalues as pv

EDGES = np.array([100, 250, 450, np.inf])  # of the bins in missing energy, in GeV


def background(events=(2.2, 0.4, 0.1), observed=(3, 0, 0)):
    """Few events in the signal region, with a control region that measures their rate."""

    def channel(name, events, uncertainty):
        rate = {"name": "rate", "type": "normfactor", "data": None}
        theory = {"name": "theory", "type": "normsys", "data": {"lo": 0.8, "hi": 1.2}}
        modifiers = [rate, theory] if uncertainty else [rate]
        return {"name": name, "samples": [{"name": "top", "data": events, "modifiers": modifiers}]}

    return {
        "channels": [channel("SR", [*events], True), channel("CR", [90.0], False)],
        "observations": [{"name": "SR", "data": [*observed]}, {"name": "CR", "data": [96]}],
        "measurements": [{"name": "search", "config": {"poi": "mu", "parameters": []}}],
        "version": "1.0.0",
    }


def patch(heavy, light):
    """The cross section falls with the heavy mass, and a small mass gap leaves little to see."""
    energy = (heavy**2 - light**2) / (2 * heavy)
    shares = np.diff(stats.gamma.cdf(EDGES, 4, scale=energy / 4))
    events = (5.5 * (heavy / 700) ** -4.5 * shares).round(4).tolist()
    strength = {"name": "mu", "type": "normfactor", "data": None}
    sample = {"name": "signal", "data": events, "modifiers": [strength]}
    return {
        "metadata": {"name": f"signal_{heavy}_{light}", "values": [heavy, light]},
        "patch": [{"op": "add", "path": "/channels/0/samples/-", "value": sample}],
    }


def write_search(folder, step=100):
    masses = [(m1, m2) for m1 in range(400, 1001, step) for m2 in range(0, m1, step)]
    metadata = {
        "description": "An invented signal grid",
        "digests": {"sha256": pyhf.utils.digest(background())},
        "labels": ["m_heavy", "m_light"],
        "references": {"hepdata": "ins0000000"},
    }
    patchset = {"metadata": metadata, "patches": [patch(*m) for m in masses], "version": "1.0.0"}
    Path(folder).mkdir(exist_ok=True)
    Path(folder, "BkgOnly.json").write_text(json.dumps(background()))
    Path(folder, "discovery.json").write_text(json.dumps(background([2.7], [3])))  # in one bin
    Path(folder, "patchset.json").write_text(json.dumps(patchset))


if __name__ == "__main__":
    write_search("search")
    grid = pv.exclusion_grid(pv.signals("search"), seed=1)
    print(grid)
    ax = pv.plot.contour(grid)
    ax.set(xlabel="Heavy mass [GeV]", ylabel="Light mass [GeV]")
    ax.figure.savefig("contour.pdf")
