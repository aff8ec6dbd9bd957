"""The names of the two methods of fitting."""

from multiproc.errors import FitError, MultiprocError
from multiproc.files.settings import one_of

BAYES = "nuts"  # as summaries and saved fits have always recorded it, whichever sampler was used
ML = "ml"
_RECORDED = {"bayes": BAYES, "nuts": BAYES, "ml": ML}


def method_named(name: str, error: type[MultiprocError] = FitError) -> str:
    """`BAYES` or `ML`, from any name that a user may give a method."""
    one_of(name, "method", tuple(_RECORDED), error)
    return _RECORDED[name]
