"""The specification of a model, checked as it is built."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import tomli_w

from multiproc.capabilities import Feature, require
from multiproc.errors import ModelError, warn
from multiproc.files.atomic import PathLike, atomic_file
from multiproc.files.settings import Kind, checked, one_of, read_toml
from multiproc.limits import MAX_EFFECTS
from multiproc.model.families import family_named
from multiproc.model.families.family import Family
from multiproc.model.formulas.expressions import Expression
from multiproc.model.formulas.special_terms import hazard_term
from multiproc.model.specification.equation import EQUATION_MAY, EQUATION_NEEDS, Equation, given_settings
from multiproc.model.specification.prior_settings import (
    EARLIER_DEFAULTS,
    FIXED,
    PRIOR_KEYS,
    Priors,
    chosen_settings,
    holds_earlier_defaults,
)
from multiproc.model.specification.terms import RandomTerm, terms_of
from multiproc.model.specification.variables import VARIABLE_KEYS, Variable
from multiproc.records.spell_settings import SpellSettings
from multiproc.uncertainty.design import Survey
from multiproc.words import suggestion

CORRELATIONS = ("free", "process", "independent")
BUILT_IN = {path.stem: path for path in (Path(__file__).parents[1] / "partnerships").glob("*.toml")}

_MODEL_NEEDS: dict[str, Kind] = {"id": str, "equations": dict}
_MODEL_MAY: dict[str, Kind] = {
    "exposure": str,
    "competing": list,
    "correlation": str,
    "variables": dict,
    "labels": dict,
    "priors": dict,
    "spells": dict,
    "survey": dict,
    "subset": str,
    "life_course": bool,
    "from_age": int,
    "factors": int,
    "codes": dict,
    "frequency": str,
}


@dataclass(frozen=True, kw_only=True)
class ModelSpec:
    """What a model says, apart from any data and any way of fitting it."""

    id: str
    equations: Mapping[str, Equation]
    exposure: str | None = None
    competing: Sequence[Sequence[str]] = ()
    correlation: str = "free"
    variables: Mapping[str, Variable] = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)
    priors: Priors = field(default_factory=Priors)
    spells: Mapping[str, Any] | None = None
    survey: Mapping[str, str] = field(default_factory=dict)
    subset: str | None = None
    life_course: bool = False
    from_age: int | None = None
    factors: int | None = None
    codes: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    frequency: str | None = None

    def __post_init__(self) -> None:
        if not self.equations:
            raise ModelError("A model needs at least one equation, such as [equations.separation].")
        if not isinstance(self.priors, Priors):
            raise ModelError("`priors` must be made with multiproc.Priors(...).")
        checked({**given_settings(self), "priors": {}}, "The model", ModelError, _MODEL_NEEDS, _MODEL_MAY)
        checked(self.labels, "Labels", ModelError, dict.fromkeys(self.labels, str))
        checked(self.codes, "[codes]", ModelError, dict.fromkeys(self.codes, dict))
        for column, codes in self.codes.items():
            checked(codes, f"[codes.{column}]", ModelError, dict.fromkeys(codes, float))
        one_of(self.correlation, "correlation", CORRELATIONS, ModelError)
        for kind, members in ((Equation, self.equations), (Variable, self.variables)):
            for name, member in members.items():
                if not isinstance(member, kind):
                    raise ModelError(f"'{name}' must be made with multiproc.{kind.__name__}(...).")
                member.check(name)  # type: ignore[attr-defined]
        if self.from_age is not None and (not self.life_course or self.from_age < 0):
            raise ModelError("`from_age` must be 0 or more, and needs life_course = true.")
        self._read_survey()
        self._check_competing()
        require(*features_of(self))
        self._check_levels()
        self._check_links()
        self._check_kappas()
        SpellSettings.of(self.spells or {}, ModelError)
        self.condition()
        if len(self.effects()) > MAX_EFFECTS:
            raise ModelError(
                f"The model has {len(self.effects())} random effects; the limit is {MAX_EFFECTS}. "
                "Set random_effect = false in some equations, or fit separate models."
            )
        # Later edits by the caller must not reach us.
        for name in ("equations", "variables", "labels", "codes"):
            object.__setattr__(self, name, dict(getattr(self, name)))
        object.__setattr__(self, "competing", tuple(map(tuple, self.competing)))

    def _read_survey(self) -> None:
        """A frequency may stand in [survey] beside the weight, though it is no part of a design."""
        survey = dict(self.survey)
        frequency = survey.pop("frequency", None) or self.frequency
        if not isinstance(frequency, str | None):
            raise ModelError(f"[survey]: `frequency` must name a column, not {frequency!r}.")
        object.__setattr__(self, "frequency", frequency)
        object.__setattr__(self, "survey", Survey.of(survey, ModelError).columns())

    def _check_competing(self) -> None:
        seen: set[str] = set()
        for group in self.competing:
            if not isinstance(group, list | tuple) or len(group) < 2:
                raise ModelError('`competing` must hold lists of two or more equations, as in [["a", "b"]].')
            for name in group:
                if not isinstance(name, str) or name not in self.equations:
                    raise ModelError(
                        f"`competing` names '{name}', which is no equation. "
                        f"{suggestion(name, self.equations)}"
                    )
                if name in seen:
                    raise ModelError(f"`competing` names '{name}' twice. An equation belongs to one list.")
                seen.add(name)
            members = [self.equations[name] for name in group]
            if len({member.link for member in members}) > 1:
                raise ModelError(f"The competing equations {list(group)} must have the same link.")
            if len({member.event for member in members}) < len(members):
                raise ModelError(f"The competing equations {list(group)} must each have their own event.")

    def _check_levels(self) -> None:
        levels = list(dict.fromkeys(term.level for term in self.random_terms() if term.level != self.id))
        if len(levels) > 1:
            raise ModelError(
                f"The formulas have effects for both '{levels[0]}' and '{levels[1]}'. Beside the subject, "
                f"'{self.id}', a model has at most one level, in which the subjects are nested."
            )
        if self.factors is None:
            return
        own = sum(term.level == self.id for term in self.random_terms())
        if not 0 < self.factors < own:
            raise ModelError(
                f"`factors` must be at least 1 and fewer than the subject's {own} effects, not "
                f"{self.factors}."
            )

    def _check_links(self) -> None:
        for name, source in self.links():
            where = f"Equation '{name}', term '{hazard_term(source)}'"
            if source not in self.equations:
                raise ModelError(f"{where}: there is no such equation. {suggestion(source, self.equations)}")
            if source == name:
                raise ModelError(f"{where}: a hazard cannot predict itself, as that cycle has no solution.")

    def _check_kappas(self) -> None:
        for name, equation in self.equations.items():
            if equation.kappa is not None and self.priors.style == FIXED:
                raise ModelError(
                    f"Equation '{name}' sets `kappa`, which priors of the fixed style do not use. Remove it, "
                    'or set style = "scaled" under [priors].'
                )

    def links(self) -> list[tuple[str, str]]:
        """The structural effects.

        Returns:
            For each term `hazard(...)`, the equation that has it and the one that it names.
        """
        return [
            (name, source) for name, each in self.equations.items() for source in each.parsed(name).hazards
        ]

    def area(self) -> str | None:
        """The third level.

        Returns:
            The column in whose values the subjects are nested, or None if the model has no such effects.
        """
        return next((term.level for term in self.random_terms() if term.level != self.id), None)

    def condition(self) -> Expression | None:
        """Parse `subset`.

        Returns:
            The condition, or None if the model is for every row.
        """
        return None if self.subset is None else Expression(self.subset, "The model's subset")

    def random_terms(self) -> list[RandomTerm]:
        """The random effects.

        Returns:
            A term for each row of the covariance matrix, with its name, its level, the equations that it
            enters and the covariate that it multiplies. The subject's come first.
        """
        return list(self._terms)

    @cached_property
    def _terms(self) -> list[RandomTerm]:
        found = (
            term
            for name, equation in self.equations.items()
            for term in terms_of(name, equation.parsed(name), self.id, equation.random_effect)
        )
        return sorted(found, key=lambda term: term.level != self.id)

    def _term(self, name: str) -> RandomTerm:
        """Of an effect; or what an equation's intercept would be."""
        return next((term for term in self._terms if term.name == name), RandomTerm(name, self.id, (name,)))

    def effects(self) -> list[str]:
        """The names of the random effects: EQUATION, EQUATION:TERM for a slope, EQUATION@AREA for an area's.

        Returns:
            The names, in the order of the covariance matrix.
        """
        return [term.name for term in self.random_terms()]

    def blocks(self) -> list[tuple[str, ...]]:
        """The equations as likelihood terms: each multinomial together, and each binomial alone.

        Returns:
            A tuple of equation names for each term.
        """
        group_of = {name: tuple(group) for group in self.competing for name in group}
        return list(dict.fromkeys(group_of.get(name, (name,)) for name in self.equations))

    def process_of(self, name: str) -> str:
        """An equation with no stated process forms one with its competitors alone.

        Args:
            name: The name of an equation, or of an effect in it.

        Returns:
            The name of its process.
        """
        name = self._term(name).equations[0]
        block = next(block for block in self.blocks() if name in block)
        return self.equations[name].process or " + ".join(block)

    def correlated_groups(self) -> list[list[int]]:
        """Positions in `effects()`, grouped so that effects in different groups are independent.

        Returns:
            A list of positions for each group.
        """
        groups: dict[tuple[str, str], list[int]] = {}
        for position, term in enumerate(self.random_terms()):
            process = self.process_of(term.equations[0])
            key = {"free": "", "process": process, "independent": term.name}[self.correlation]
            groups.setdefault((term.level, key), []).append(position)
        return list(groups.values())

    def label_of(self, name: str) -> str:
        """An equation's or an effect's name in tables.

        Args:
            name: The name of the equation or effect.

        Returns:
            Its label, or its name if it has none.
        """
        term = self._term(name)
        label = self.equations[term.equations[0]].label or term.equations[0]
        if term.covariate is not None:
            declared = self.variables.get(term.covariate, Variable()).label
            label += f": slope of {self.labels.get(term.covariate) or declared or term.covariate}"
        return label if term.level == self.id else f"{label} ({term.level})"

    def replace(self, **changes: Any) -> Self:
        """A copy with some settings changed, such as `priors=multiproc.Priors(lkj=1)`.

        Args:
            **changes: New values for any of the model's attributes.

        Returns:
            A new model; this one is unchanged.
        """
        return replace(self, **changes)

    def single_process(self) -> Self:
        """The same model with no correlation between the effects of different processes.

        Returns:
            A new model; this one is unchanged.
        """
        if self.correlation == "independent":
            return self._restricted(self, "single-process")
        return self._restricted(replace(self, correlation="process", factors=None), "single-process")

    def _restricted(self, restricted: Self, name: str) -> Self:
        """The restricted model, after a warning if it is this one over again."""
        if not self.factors and restricted.correlated_groups() == self.correlated_groups():
            processes = {self.process_of(effect) for effect in self.effects()}
            reason = "it has no correlation to remove"
            if len(processes) == 1 and max(map(len, self.correlated_groups())) > 1:
                reason = (
                    f"all its effects belong to one process, '{processes.pop()}'. Give the equations "
                    "different values of `process`, or remove every correlation with --independent"
                )
            warn(f"The {name} model is the same as the model itself, since {reason}.")
        return restricted

    def independent(self) -> Self:
        """The same model with no correlation between any two effects.

        Returns:
            A new model; this one is unchanged.
        """
        return self._restricted(replace(self, correlation="independent", factors=None), "independent")

    def to_dict(self) -> dict[str, Any]:
        """The settings, nested as in a model file.

        Returns:
            A dictionary that `from_dict` reads.
        """
        settings = given_settings(self)
        if not self.life_course:
            del settings["life_course"]
        for key in ("equations", "variables"):
            if key in settings:
                settings[key] = {name: given_settings(member) for name, member in settings[key].items()}
        for variable in settings.get("variables", {}).values():
            if isinstance(variable.get("levels"), Mapping):
                variable["levels"] = {str(key): text for key, text in variable["levels"].items()}
        return {
            **settings,
            "competing": [list(group) for group in self.competing],
            "priors": chosen_settings(self.priors),
        }

    @classmethod
    def from_dict(cls, settings: Mapping[str, Any]) -> Self:
        """Build a model from settings nested as in a model file.

        Args:
            settings: A dictionary such as `to_dict` gives.

        Returns:
            The model.
        """
        settings = checked(settings, "The model", ModelError, _MODEL_NEEDS, _MODEL_MAY)
        settings["equations"] = {
            name: Equation(**checked(each, f"Equation '{name}'", ModelError, EQUATION_NEEDS, EQUATION_MAY))
            for name, each in settings["equations"].items()
        }
        settings["variables"] = {
            name: Variable(**checked(each, f"Variable '{name}'", ModelError, None, VARIABLE_KEYS))
            for name, each in settings.get("variables", {}).items()
        }
        priors = checked(settings.get("priors", {}), "Priors", ModelError, None, PRIOR_KEYS)
        settings["priors"] = Priors(**priors)
        return cls(**settings)

    @classmethod
    def load(cls, source: PathLike) -> Self:
        """Read a model file, or a built-in model.

        Args:
            source: The path of a TOML file, or "steele2005" or "life_course".

        Returns:
            The model.

        Example:
            >>> import multiproc as mp
            >>> mp.Model.load("steele2005").single_process().correlation
            'process'
        """
        path = BUILT_IN.get(str(source), Path(source))
        if not path.exists():
            raise ModelError(
                f"{path} does not exist. Name a model file, or the built-in steele2005 or life_course."
            )
        settings = read_toml(path, ModelError)
        try:
            model = cls.from_dict(settings)
        except ModelError as error:
            raise ModelError(f"{path}: {error}") from None
        if holds_earlier_defaults(settings.get("priors", {})):
            warn(f"{path}: {EARLIER_DEFAULTS}")
        return model

    def to_toml(self) -> str:
        """The model as a model file.

        Returns:
            TOML text.
        """
        settings = self.to_dict()
        if not settings["priors"]:
            del settings["priors"]
        return tomli_w.dumps(settings)

    def save(self, path: PathLike) -> None:
        """Write the model as a model file.

        Args:
            path: The TOML file to write.
        """
        with atomic_file(path) as scratch:
            scratch.write_text(self.to_toml(), encoding="utf-8")


def family_of(spec: ModelSpec, equation: str) -> Family:
    """The family of one of a model's equations, which its competitors share."""
    return family_named(spec.equations[equation].link)


def features_of(spec: ModelSpec) -> list[Feature]:
    """What a model has, in the terms of the table of capabilities."""
    has = {
        Feature.EFFECTS: spec.effects(),
        Feature.COMPETING: spec.competing,
        Feature.OTHER_LINK: any(equation.link != Equation.link for equation in spec.equations.values()),
        Feature.SLOPES: any(term.covariate is not None for term in spec.random_terms()),
        Feature.AREAS: spec.area(),
        Feature.FACTORS: spec.factors,
        Feature.STRUCTURAL: spec.links(),
        Feature.RESTRICTED_CORRELATION: spec.correlation != "free",
        Feature.SUBSET: spec.subset,
        Feature.FREQUENCIES: spec.frequency,
        Feature.DESIGN: spec.survey,
        Feature.WEIGHTS: spec.survey.get("weight"),
    }
    return [feature for feature, present in has.items() if present]
