"""A model beside the way in which its records were made."""

from dataclasses import replace
from typing import TypeVar

from multiproc.errors import ModelError
from multiproc.files.source import Source
from multiproc.histories.partnerships import SINGLE
from multiproc.histories.wording import worded
from multiproc.model.basis import columns_read
from multiproc.model.specification.spec import ModelSpec
from multiproc.records.codes import label_codes
from multiproc.records.provenance import origin_of

Spec = TypeVar("Spec", bound=ModelSpec)


def suited_to(spec: Spec, source: Source) -> Spec:
    """The model with its records' codes and first age, and a pregnancy named for their sex.

    A model that does not suit the records is refused.
    """
    if codes := label_codes(source, columns_read(spec)):
        spec = spec.replace(codes={**spec.codes, **codes})
    origin = origin_of(source.frame)
    if spec.life_course:
        if not source.has("state") or not (source.codes("state") == SINGLE.name).any():
            raise ModelError(
                f"This is a life-course model, but no row of {source.name} has the state 'single'. Make the "
                "records with model.expand(histories), or `multiproc expand --life-course`."
            )
        if (from_age := origin.get("from_age")) is not None:
            if spec.from_age not in (None, from_age):
                raise ModelError(
                    f"The model has from_age = {spec.from_age}, but the records begin at {from_age}. Make "
                    "them with model.expand(histories), or change the model."
                )
            spec = spec.replace(from_age=from_age)
    pregnant = spec.variables.get("pregnant")
    if pregnant and pregnant.label == "Currently pregnant":  # the built-in label, and not one of the user's
        pregnant = replace(pregnant, label=worded(pregnant.label, origin.get("sex")))
        spec = spec.replace(variables={**spec.variables, "pregnant": pregnant})
    return spec
