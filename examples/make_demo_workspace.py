"""Writes demo_workspace.json: a search with few events. All of its numbers are invented.

Two control regions normalise the main backgrounds of two signal regions, which see an excess.
"""

import json
from pathlib import Path

import numpy as np

YIELDS = {
    "CR_top": {"top": [61, 24, 8.2], "wjets": [7.1, 3.0, 1.2], "diboson": [1.6, 0.8, 0.4]},
    "CR_wjets": {"top": [9.5, 2.8], "wjets": [48, 15], "diboson": [4.2, 1.7]},
    "SR_loose": {
        "signal": [1.5, 2.4, 2.8],
        "top": [3.1, 1.2, 0.41],
        "wjets": [1.4, 0.62, 0.25],
        "diboson": [0.52, 0.27, 0.14],
    },
    "SR_tight": {
        "signal": [2.6, 3.1],
        "top": [0.34, 0.09],
        "wjets": [0.19, 0.07],
        "diboson": [0.12, 0.06],
    },
}
OBSERVED = {"CR_top": [74, 25, 11], "CR_wjets": [58, 21], "SR_loose": [6, 4, 4], "SR_tight": [5, 3]}

# Each systematic with its typical relative size.
SHAPES = {f"jet_scale_{number}": 0.08 / number**0.5 for number in range(1, 9)}
ONE_SIDED = {"jet_resolution_1": 0.09, "jet_resolution_2": 0.05, "soft_term_resolution": 0.06}
EFFICIENCIES = {"btag_b": 0.05, "btag_c": 0.03, "btag_light": 0.04, "electron": 0.02, "muon": 0.02}
EXTRAPOLATIONS = {"scale": 0.15, "shower": 0.2, "pdf": 0.05}  # of each sample, to signal regions


def modifier(name, kind, data=None):
    return {"name": name, "type": kind, "data": data}


def histosys(name, low, high):
    return modifier(
        name, "histosys", {"lo_data": low.round(4).tolist(), "hi_data": high.round(4).tolist()}
    )


def normsys(name, size):
    return modifier(name, "normsys", {"lo": round(1 / (1 + size), 3), "hi": round(1 + size, 3)})


def modifiers(channel, sample, nominal, random):
    is_signal_region = channel.startswith("SR")
    if sample == "diboson":
        yield normsys("diboson_cross_section", 0.3)
    else:
        yield modifier("mu" if sample == "signal" else f"norm_{sample}", "normfactor")
    if sample in ("signal", "diboson"):
        yield modifier("lumi", "lumi")
    if sample != "signal":
        errors = 0.1 * np.sqrt(nominal)
        yield modifier(f"stat_{channel}", "staterror", errors.round(4).tolist())
    for name, size in SHAPES.items():
        shift = nominal * size * random.normal(0.7, 0.5, len(nominal))
        yield histosys(name, nominal - shift * random.uniform(0.7, 1.3), nominal + shift)
    for name, size in ONE_SIDED.items():
        yield histosys(name, nominal, nominal * (1 + size * random.normal(1, 0.5, len(nominal))))
    for name, size in EFFICIENCIES.items():
        yield normsys(f"efficiency_{name}", size * random.uniform(0.5, 1.5))
    if is_signal_region:
        for name, size in EXTRAPOLATIONS.items():
            yield normsys(f"{sample}_{name}", size * random.uniform(0.7, 1.3))


def workspace():
    random = np.random.RandomState(1)  # whose stream NumPy keeps the same for good
    channels = [
        {
            "name": channel,
            "samples": [
                {
                    "name": sample,
                    "data": yields,
                    "modifiers": list(modifiers(channel, sample, np.array(yields), random)),
                }
                for sample, yields in samples.items()
            ],
        }
        for channel, samples in YIELDS.items()
    ]
    lumi = {"name": "lumi", "auxdata": [1], "sigmas": [0.017], "inits": [1], "bounds": [[0.9, 1.1]]}
    return {
        "measurements": [
            {"name": "invented_search", "config": {"poi": "mu", "parameters": [lumi]}}
        ],
        "observations": [{"name": name, "data": counts} for name, counts in OBSERVED.items()],
        "channels": channels,
        "version": "1.0.0",
    }


if __name__ == "__main__":
    text = json.dumps(workspace()).replace('{"name"', '\n{"name"').replace(" \n", "\n")
    Path(__file__).with_name("demo_workspace.json").write_text(text + "\n")
