"""The small language of `at_risk`, derived variables and the inside of formulas.

Model files are passed between people, so an expression may hold only columns, literals, operators and
the functions listed here.
"""

import ast
import io
import re
import tokenize
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import ModelError
from multiproc.files.source import as_text
from multiproc.limits import MAX_EXPRESSION_LENGTH
from multiproc.model.formulas.evaluation import (
    ARITY,
    CODE,
    EQUALITY,
    FUNCTIONS,
    OPERATORS,
    ORDER,
    Codes,
    Evaluator,
    NoCodesError,
    TextAsNumberError,
    as_numbers,
    choices_of,
    column_named,
    column_of,
    function_of,
    is_literal,
    operands_of,
    spellings,
    texts_of,
)
from multiproc.words import listing

BASES = ("bs", "cc", "cr", "cs", "poly")  # each makes several columns of one
TRANSFORMS = (*BASES, "center", "scale")  # these learn from the data
_CODINGS = {f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly")}
_CODINGS |= {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_MOST_DEGREES = 100
_FOREIGN = {  # spellings from R and Stata, and ours
    r"&\s*&": "Write & for &&.",
    r"\|\s*\|": "Write | for ||.",
    r"%in%": "Write `x in [1, 2]` for %in%.",
    r"!(?!=)": "Write `not` for !.",
}


def syntax_hint(text: str) -> str:
    """How to say what `text` says in another package's language; empty if it does not."""
    return " ".join(hint for pattern, hint in _FOREIGN.items() if re.search(pattern, text))


class Expression:
    """A checked expression.

    Args:
        in_formula: Admit formulaic's transforms, which only a `FactorEvaluator` computes.
        tight_logic: Let & and | bind as in Python. By default they bind more loosely than comparisons, as
            in Stata, R and pandas' queries.
    """

    def __init__(self, text: str, where: str, in_formula: bool = False, tight_logic: bool = False) -> None:
        self.text, self.where, self._in_formula = text, where, in_formula
        self.columns: list[str] = []
        self.learns = False
        self.categorised: list[ast.expr] = []  # the first argument of each C()
        self._compared: list[tuple[str, Any]] = []  # each column and literal that are tested for equality
        self._aliases: dict[str, str] = {}
        if len(text) > MAX_EXPRESSION_LENGTH:
            raise ModelError(f"{where} is longer than the limit of {MAX_EXPRESSION_LENGTH:,} characters.")
        try:
            self.tree = ast.parse(self._as_python(text.strip(), tight_logic), mode="eval").body
            self._check(self.tree)
        except (SyntaxError, tokenize.TokenError, RecursionError, MemoryError, ValueError) as error:
            if isinstance(error, ModelError):
                raise
            hint = syntax_hint(text) or "Check its brackets and quotes, and compare with ==."
            raise self._refusal(f"cannot be read. {hint}") from None

    def _refusal(self, complaint: str) -> ModelError:
        return ModelError(f"{self.where}: `{self.text}` {complaint}")

    def _as_python(self, text: str, tight_logic: bool) -> str:
        def alias(match: re.Match[str]) -> str:
            name = f"quoted_column_{len(self._aliases)}"
            self._aliases[name] = match[1]
            return f" {name} "

        # formulaic pastes parts of an expression into Python source, where these could end a string.
        if self._in_formula and ("\\" in text or "#" in text):
            raise self._refusal("holds a backslash or a #, which a formula cannot.")
        text = re.sub(r"`([^`'\"]+)`", alias, text.replace("\n", " ")).strip()
        if tight_logic:
            return text
        words = {"&": "and", "|": "or"}
        tokens = tokenize.generate_tokens(io.StringIO(text).readline)
        return " ".join(words.get(token.string, token.string) for token in tokens).strip()

    def _check(self, node: ast.expr) -> None:
        if isinstance(node, ast.Name):
            name = self._aliases.get(node.id, node.id)
            if name.startswith("__"):
                raise self._refusal(f"uses '{name}', which is not allowed.")
            self.columns += [name] if name not in self.columns else []
            node.id = name if name.isidentifier() else f"`{name}`"
        elif is_literal(node):
            self._check_texts(node)
        elif isinstance(node, ast.Call):
            self._check_call(node)
        elif isinstance(node, ast.BinOp | ast.UnaryOp | ast.BoolOp) and type(node.op) in OPERATORS:
            operands = operands_of(node)
            if any(
                is_literal(each) and not isinstance(ast.literal_eval(each), int | float) for each in operands
            ):
                raise self._refusal("does arithmetic on text or a list. Put each comparison in brackets.")
            constant = not any(isinstance(child, ast.Name) for child in ast.walk(node))
            small = all(is_literal(each) and abs(ast.literal_eval(each)) <= 100 for each in operands)
            if isinstance(node.op, ast.Pow) and constant and not small:
                raise self._refusal("raises a constant to a large power. Write the number out.")
            for operand in operands:
                self._check(operand)
        elif isinstance(node, ast.Compare) and all(type(op) in (*ORDER, *EQUALITY) for op in node.ops):
            self._check_comparison(node)
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            raise self._refusal(f"uses ^, but a power is written **. Write `{self.text.replace('^', '**')}`.")
        else:
            raise self._refusal(
                f"uses `{ast.unparse(node)}`, which is not allowed. Use only columns, numbers, text, "
                "operators and the listed functions."
            )

    def _check_comparison(self, node: ast.Compare) -> None:
        operands = operands_of(node)
        for operand in operands:
            self._check(operand)
        for op, left, right in zip(node.ops, operands, operands[1:], strict=False):
            for name, other in ((left, right), (right, left)):
                if isinstance(op, EQUALITY) and isinstance(name, ast.Name) and is_literal(other):
                    self._compared += [(column_of(name), c) for c in choices_of(ast.literal_eval(other))]

    def _check_texts(self, node: ast.expr) -> None:
        texts = [n.value for n in ast.walk(node) if isinstance(n, ast.Constant) and isinstance(n.value, str)]
        if any("quoted_column_" in text or (self._in_formula and set(text) & set("\"'`")) for text in texts):
            raise self._refusal("has a quote mark inside quoted text. Declare the levels under [variables].")

    def _check_call(self, node: ast.Call) -> None:
        name = ast.unparse(node.func)
        plain = name.removeprefix("np.")
        if name == CODE:
            if node.keywords or len(node.args) != 1 or not isinstance(node.args[0], ast.Name):
                raise self._refusal(f"must give {CODE}() the name of one column.")
            self._check(node.args[0])
            return
        if plain in FUNCTIONS:
            if node.keywords or len(node.args) != ARITY.get(plain, 1):
                raise self._refusal(f"must give {plain}() exactly {ARITY.get(plain, 1)} plain argument(s).")
            for argument in node.args:
                self._check(argument)
            return
        allowed = ("I", "C", *TRANSFORMS) if self._in_formula else ()
        if name not in allowed or not node.args:
            raise self._refusal(
                f"calls {name}(), which is not allowed. Use: {listing([*allowed, *FUNCTIONS, CODE], 40)}."
            )
        self.learns |= name in TRANSFORMS
        if name == "C":
            self.categorised.append(node.args[0])
        self._check(node.args[0])
        self._check_options(name, node.args[1:], node.keywords)

    def _check_options(self, name: str, args: list[ast.expr], keywords: list[ast.keyword]) -> None:
        for key, value in [(None, arg) for arg in args] + [
            (word.arg or "_", word.value) for word in keywords
        ]:
            coding = value.func if isinstance(value, ast.Call) else value
            if name == "C" and ast.unparse(coding) in _CODINGS:
                if isinstance(value, ast.Call):
                    self._check_options("coding", value.args, value.keywords)
                continue
            if not is_literal(value) or (key or "").startswith("_"):
                raise self._refusal(
                    f"gives {name}() the option `{ast.unparse(value)}`, which is not allowed."
                )
            self._check_texts(value)
            size = ast.literal_eval(value)
            sized = name in BASES and key in (None, "df", "degree")
            if sized and isinstance(size, int | float) and size > _MOST_DEGREES:
                raise self._refusal(f"asks for more than the limit of {_MOST_DEGREES} degrees of freedom.")

    @property
    def calls(self) -> list[ast.Call]:
        """Every call in it, from the outermost."""
        return [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]

    def _is_call_of(self, *names: str) -> bool:
        return isinstance(self.tree, ast.Call) and function_of(self.tree) in names

    @property
    def plain_column(self) -> str | None:
        """The column that it is, as it stands or as the categories C(column); None if it is anything more."""
        return column_named(self.calls[0].args[0] if self._is_call_of("C") else self.tree)

    @property
    def is_basis(self) -> bool:
        """Whether it is a spline or a polynomial."""
        return self._is_call_of(*BASES)

    @property
    def is_power(self) -> bool:
        """Whether it is a whole power, as I(t**2) is."""
        inner = self.calls[0].args[0] if self._is_call_of("I") else None
        if not isinstance(inner, ast.BinOp) or not isinstance(inner.op, ast.Pow):
            return False
        return isinstance(inner.right, ast.Constant) and isinstance(inner.right.value, int)

    @property
    def most_columns(self) -> int:
        """The largest number of degrees that any transform in it is given; at least 1."""
        sizes = [1]
        for call in self.calls:
            if function_of(call) in BASES:
                named = [word.value for word in call.keywords if word.arg in ("df", "degree")]
                constants = [each for each in (*call.args[1:], *named) if isinstance(each, ast.Constant)]
                sizes += [each.value for each in constants if isinstance(each.value, int)]
        return max(sizes)

    def may_hold(self, known: Mapping[str, pd.Series], rows: int, codes: Codes | None = None) -> np.ndarray:
        """For each row of the known columns, whether the condition may be true, whatever the others hold."""
        columns = dict.fromkeys(self.columns, pd.Series(np.full(rows, np.nan))) | dict(known)
        return as_numbers(self.evaluate(columns, rows, codes)) != 0

    @contextmanager
    def computing(self) -> Iterator[None]:
        """Turn a failure to compute the expression into a refusal that names it."""
        try:
            with np.errstate(all="ignore"):
                yield
        except (TypeError, ValueError, ArithmeticError) as error:
            if isinstance(error, ModelError):
                raise
            if isinstance(error, NoCodesError):
                raise self._refusal(
                    f"needs the code of {error}, which has none. Codes come with the value labels of a "
                    "Stata, SPSS or SAS file. For another file, list them under [codes.COLUMN]."
                ) from None
            if self._in_formula and not isinstance(error, TextAsNumberError):
                raise self._refusal(f"cannot be evaluated: {error}") from None
            raise self._refusal(
                "treats text as a number. Compare text with == or `in`; for the number behind a label, "
                f"write {CODE}(COLUMN)."
            ) from None

    def evaluate(
        self, columns: Mapping[str, pd.Series], rows: int, codes: Codes | None = None, typed: bool = False
    ) -> np.ndarray:
        """The value in every row, which is NaN where it is not known. The arguments are an `Evaluator`'s.

        Text is compared without regard to case or spacing.
        """
        with self.computing():
            return np.broadcast_to(Evaluator(columns, codes, typed).value(self.tree), rows)

    def unmatched(self, columns: Mapping[str, pd.Series], codes: Codes | None = None) -> list[str]:
        """A complaint for each category that it looks for in these columns, and finds never or twice."""
        found = []
        for name, choice in dict.fromkeys((name, c) for name, c in self._compared if np.isscalar(c)):
            if name not in columns:
                continue
            if pd.api.types.is_numeric_dtype(columns[name]) and not isinstance(choice, str):
                continue
            present = texts_of(columns[name])
            own = (codes or {}).get(name, {})
            named = spellings(choice, present, own)
            if not named:
                found.append(f"{self.where}: '{as_text(choice)}' never occurs among: {listing(present)}.")
            elif others := [label for label, code in own.items() if code == choice and label not in named]:
                found.append(
                    f"{self.where}: {as_text(choice)} was taken as a label of '{name}', but it is also the "
                    f"code of '{others[0]}'. Write '{as_text(choice)}' in quotes for the label, or "
                    f"{CODE}({name}) for the code."
                )
        return found
