import pytest

import pyhf_pvalues as pv

MU = {"name": "mu", "type": "normfactor", "data": None}


def _workspace(channels, observed):
    """`channels` is {channel: {sample: (yields, modifiers)}}."""
    return {
        "channels": [
            {
                "name": channel,
                "samples": [
                    {"name": n, "data": y, "modifiers": m} for n, (y, m) in samples.items()
                ],
            }
            for channel, samples in channels.items()
        ],
        "observations": [{"name": name, "data": data} for name, data in observed.items()],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
        "version": "1.0.0",
    }


@pytest.fixture(scope="session")
def workspace():
    return _workspace


@pytest.fixture(scope="session")
def counting():
    """The model of one channel with a known background, unless it is given modifiers."""

    def model(signal, background, observed, of_signal=(), of_background=()):
        samples = {"s": (signal, [MU, *of_signal]), "b": (background, list(of_background))}
        return pv.from_pyhf(_workspace({"SR": samples}, {"SR": observed}))

    return model
