"""Random effects that the records cannot show, or show only through the model's assumptions."""

import numpy as np
import pandas as pd

from multiproc.model.blocks import BlockDesign
from multiproc.model.checks.cautions import Caution, merged
from multiproc.model.design import Design
from multiproc.model.specification.prior_settings import FIXED
from multiproc.model.specification.terms import RandomTerm
from multiproc.words import listing

_TIME = "first_month"  # the records' own order, where `expand` made them
_FEW_EVENTS = 20  # for each coefficient
_NARROW = 1.0  # a prior's scale


def _goes_on(design: Design, block: BlockDesign) -> bool:
    """Whether anyone is at risk again after an event."""
    events = np.sum([equation.events for equation in block.equations], axis=0)
    if np.bincount(block.subject, events).max() > 1:
        return True
    if not design.source.has(_TIME):
        return False
    time = design.source.floats(design.source.column(_TIME))[block.records]
    last = pd.Series(time).groupby(block.subject).transform("max").to_numpy()
    return bool((time < last)[events > 0].any())


def _of_subjects(design: Design, term: RandomTerm) -> Caution | None:
    """Why the records cannot show one of the subject's effects, if they cannot."""
    name = term.equations[0]
    block = design.block(name)
    if np.bincount(block.subject, block.exposure).max() <= 1:
        return Caution(
            f"Equation '{name}': no subject has more than one period, so the data cannot show its random "
            "effect. Set random_effect = false, or check `id`.",
            covariance=True,
        )
    if term.covariate is not None:
        if pd.Series(design.slopes(name)[term.covariate]).groupby(block.subject).nunique().max() == 1:
            return Caution(
                f"Equation '{name}': '{term.covariate}' never varies within a subject, so the data cannot "
                "tell its random slope from her other effects. Remove the slope.",
                covariance=True,
            )
    elif not _goes_on(design, block):
        return Caution(
            f"Equation '{name}': nobody is at risk again after an event, so the variance of its random "
            "effect rests on functional form alone: on the normal distribution, and on the shape given to "
            "duration, whose coefficients may change sign with it. Add later spells, or set "
            "random_effect = false.",
            (name,),
            covariance=True,
        )
    return None


def weak_effects(design: Design) -> list[Caution]:
    """A caution for each random effect that the records cannot show."""
    spec = design.spec
    findings = (_of_subjects(design, term) for term in spec.random_terms() if term.level == spec.id)
    found = [finding for finding in findings if finding is not None]
    if len(design.areas) == len(design.subjects):
        text = (
            f"No '{spec.area()}' has more than one subject, so its effects cannot be told from hers. Remove "
            "those terms."
        )
        found.append(Caution(text, covariance=True))
    return merged(found)


def inflated_variances(design: Design) -> list[Caution]:
    """A caution if priors of the fixed style are likely to inflate a variance, as `widening` explains."""
    spec = design.spec
    few = {}
    if spec.priors.style != FIXED:
        return []
    for name in dict.fromkeys(term.equations[0] for term in spec.random_terms() if term.level == spec.id):
        equation, scale = design.equation(name), spec.equations[name].effect_sd or spec.priors.effect_sd
        each = equation.events.sum() / equation.matrix.shape[1]
        if each < _FEW_EVENTS and max(scale, spec.priors.coefficient_sd) > _NARROW:
            few[name] = f"'{name}' ({each:.0f})"
    if not few:
        return []
    text = (
        f"There are few events for each coefficient in {listing(few.values(), 8)}. Wide priors of the fixed "
        "style can then make a variance several times too large, and bias the coefficients of duration and "
        'of earlier events. Set style = "scaled" under [priors], which corrects this.'
    )
    return [Caution(text, tuple(few), covariance=True)]
