"""Short ways to write workspaces and patchsets."""

import pyhf


def modifier(name, kind, data=None):
    return {"name": name, "type": kind, "data": data}


def normsys(name, low, high):
    return modifier(name, "normsys", {"lo": low, "hi": high})


def histosys(name, low, high):
    return modifier(name, "histosys", {"lo_data": low, "hi_data": high})


MU = modifier("mu", "normfactor")


def sample(name, data, *modifiers):
    return {"name": name, "data": data, "modifiers": list(modifiers)}


def workspace(*settings, **channels):
    """Each channel is its counts, then its samples."""
    return {
        "channels": [{"name": name, "samples": rest} for name, (_, *rest) in channels.items()],
        "observations": [{"name": name, "data": data} for name, (data, *_) in channels.items()],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": list(settings)}}],
        "version": "1.0.0",
    }


def signal_patch(events):
    return [{"op": "add", "path": "/channels/0/samples/-", "value": sample("signal", [events], MU)}]


def patchset(background, masses):
    """Signals of m1 / 100 events."""
    return {
        "metadata": {
            "description": "Invented signals",
            "digests": {"sha256": pyhf.utils.digest(background)},
            "labels": ["m1", "m2"],
            "references": {"hepdata": "ins0000000"},
        },
        "patches": [
            {"metadata": {"name": f"C1_{a}_{b}", "values": [a, b]}, "patch": signal_patch(a / 100)}
            for a, b in masses
        ],
        "version": "1.0.0",
    }
