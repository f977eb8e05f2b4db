"""Every touch of pyhf's internals: what a built model knows and its spec does not."""

from typing import Any, NamedTuple

import numpy as np
import pyhf

# All that pyhf's fits and toys go through. `expected_actualdata` we call ourselves.
_LIKELIHOOD = (
    "logpdf",
    "pdf",
    "make_pdf",
    "mainlogpdf",
    "constraint_logpdf",
    "expected_data",
    "expected_auxdata",
)


class PyhfSettings(NamedTuple):
    """The options that a model was built with. Without clipping, the last two are −∞."""

    histosys_code: str
    normsys_code: str
    clip_sample: float
    clip_bin: float


DEFAULT_SETTINGS = PyhfSettings("code4p", "code4", -np.inf, -np.inf)


def own_likelihood(pdf: Any) -> str | None:
    """A method by which a subclass, or an assignment, changes pyhf's likelihood."""
    for name in _LIKELIHOOD:
        if getattr(getattr(pdf, name), "__func__", None) is not getattr(pyhf.Model, name):
            return name
    return None


def settings_of(pdf: Any) -> PyhfSettings | None:
    """None for a model with modifiers of its own, or of a pyhf whose layout is not known."""
    try:
        main = pdf.main_model
        appliers = main.modifiers_appliers
        stock = pyhf.modifiers.histfactory_set
        if any(type(appliers[kind]) is not stock[kind][1] for _, kind in pdf.config.modifiers):
            return None
        clips = [
            -np.inf if clip is None else clip
            for clip in (main.clip_sample_data, main.clip_bin_data)
        ]
        return PyhfSettings(
            appliers["histosys"].interpcode, appliers["normsys"].interpcode, *map(float, clips)
        )
    except (AttributeError, KeyError):
        return None
