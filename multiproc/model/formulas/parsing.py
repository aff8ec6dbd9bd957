"""Parsing a formula, and refusing one that is unsafe or explosive, before any data are seen."""

import ast
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.sanitize_tokens import sanitize_python_code
from formulaic.parser.algos.tokenize import tokenize

from multiproc.errors import ModelError
from multiproc.limits import MAX_EXPRESSION_LENGTH, MAX_FORMULA_COLUMNS
from multiproc.model.formulas.expressions import Expression, syntax_hint
from multiproc.model.formulas.special_terms import Bar, taken_apart


@dataclass(frozen=True)
class ParsedFormula:
    """A formula's fixed part, with the checked expression of each of its factors; and its other terms."""

    formula: Any
    factors: dict[str, Expression]
    text: str
    bars: list[Bar]
    hazards: list[str]

    @property
    def terms(self) -> list[str]:
        """The constant is "1"."""
        return list(map(str, self.formula))

    @property
    def names(self) -> list[str]:
        """The columns and variables that it uses."""
        return list(dict.fromkeys(name for factor in self.factors.values() for name in factor.columns))

    def names_in(self, term: Any) -> list[str]:
        used = (self.factors[factor.expr] for factor in term.factors if factor.expr in self.factors)
        return list(dict.fromkeys(name for factor in used for name in factor.columns))


def _most_terms(node: Any) -> float:
    """An upper bound on the terms that a parse tree expands to, found without expanding it."""
    if not hasattr(node, "args"):
        return 1.0
    sizes = [_most_terms(argument) for argument in node.args]
    symbol = node.operator.symbol
    if symbol in ("**", "^"):
        power = str(getattr(node.args[1], "token", ""))
        if not power.isdigit() or int(power) > 10:
            return math.inf
        return min(sizes[0], 1e9) ** int(power) / 100  # formulaic forms every ordered product first
    if symbol == "*":
        return math.prod(size + 1 for size in sizes) - 1
    return math.prod(sizes) if symbol == ":" else sum(sizes)


def _swallowed_power(node: Any) -> tuple[str, str, str] | None:
    """The parts of `t**2`, which a formula reads as plain `t`, and so silently drops the square."""
    if not hasattr(node, "args"):
        return None
    if node.operator.symbol in ("**", "^") and not hasattr(node.args[0], "args"):
        return str(node.args[0].token), node.operator.symbol, str(node.args[1].token)
    return next(filter(None, map(_swallowed_power, node.args)), None)


def _as_written(plain: str, where: str) -> dict[str, Expression]:
    """Each computed factor by its name, read from the user's own text.

    Formulaic's name for a factor drops the brackets that Python would not need, as in `(a | b) == 0`.
    """
    found: dict[str, Expression] = {}
    for token in tokenize(plain):
        if token.kind is token.Kind.PYTHON:
            expression = Expression(token.token, where, in_formula=True)
            first = found.setdefault(sanitize_python_code(token.token), expression)
            if ast.dump(first.tree) != ast.dump(expression.tree):
                raise ModelError(
                    f"{where}: `{first.text}` and `{expression.text}` would have the same name. Write `and` "
                    "and `or` for & and |."
                )
    return found


@lru_cache(maxsize=256)
def parse_formula(text: str, where: str) -> ParsedFormula:
    if len(text) > MAX_EXPRESSION_LENGTH:
        raise ModelError(f"{where} is longer than the limit of {MAX_EXPRESSION_LENGTH:,} characters.")
    plain, bars, hazards = taken_apart(" ".join(text.split()).removeprefix("~"), where)
    try:
        tree = DefaultFormulaParser().get_ast(plain)
        if _most_terms(tree) > MAX_FORMULA_COLUMNS:
            raise ModelError(f"{where} expands to more than the limit of {MAX_FORMULA_COLUMNS:,} terms.")
        if swallowed := _swallowed_power(tree):
            name, symbol, power = swallowed
            raise ModelError(
                f"{where}: in a formula `{name}{symbol}{power}` means just `{name}`. "
                f"Write I({name}**{power})."
            )
        formula = Formula(plain)
    except (FormulaicError, SyntaxError, RecursionError, KeyError) as error:
        reason = str(error).splitlines()[0] if str(error) else "it is nested too deeply"
        raise ModelError(
            f"{where}: `{plain}` cannot be read: {reason} {syntax_hint(plain)}".strip()
        ) from None
    if not isinstance(formula, SimpleFormula) or not len(formula):
        raise ModelError(
            f'{where}: give only the covariates, as in "x + z". The event has its own setting, and the '
            "random effect is added for you."
        )
    factors, computed = {}, _as_written(plain, where)
    for factor in (factor for term in formula for factor in term.factors):
        if factor.eval_method.value == "python":
            factors[factor.expr] = computed[factor.expr]
        elif factor.eval_method.value == "lookup":
            factors[factor.expr] = Expression(f"`{factor.expr}`", where, in_formula=True)
    return ParsedFormula(formula, factors, plain, bars, hazards)
