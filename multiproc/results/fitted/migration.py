"""Bringing what a saved fit says of itself up to the present format."""

import re
from collections.abc import Mapping
from typing import Any

from multiproc.inference.methods import BAYES
from multiproc.model.specification.spec import ModelSpec

_OF_THE_COVARIANCE = re.compile(
    r"covariance|[Tt]he variance of|a variance|its (random )?effects?\b|random slope|sd of the effect"
)
_OF_COEFFICIENTS_TOO = re.compile(", term |coefficients")
_ROUGHLY_ADJUSTED = (
    "This fit was saved by an earlier release, which widened each parameter to the survey design, but not "
    "the links between them. Intervals of what is computed from several parameters can be a third too wide "
    "or too narrow. Fit the model again."
)


def _placed(text: str, spec: ModelSpec) -> dict[str, Any]:
    """A caution of formats 1 to 4, which stored its words alone. These never change, so can be read."""
    covariance = bool(_OF_THE_COVARIANCE.search(text))
    equations = [name for name in spec.equations if f"'{name}'" in text]
    if covariance and not _OF_COEFFICIENTS_TOO.search(text):
        equations = []
    return {"text": text, "equations": equations, "covariance": covariance}


def current_about(about: Mapping[str, Any], version: int, spec: ModelSpec) -> dict[str, Any]:
    """The `about` of a file in any format, as the present one has it."""
    about = dict(about)
    if version < 5:
        about["cautions"] = [_placed(text, spec) for text in about["cautions"]]
        if spec.survey and about["method"] == BAYES.name:
            about["caveat"] = _ROUGHLY_ADJUSTED
    return about
