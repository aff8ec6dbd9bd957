"""The public interface as plain data.

To pin a release: python tests/interface.py > tests/stored/interface.json
"""

import argparse
import inspect
import json

import multiproc as mp
from multiproc.cli.arguments import build_parser

MADE_BY_USERS = ("Model", "Equation", "Priors", "Variable", "PhaseType")


def callables():
    """Every public function and method, and the constructors that users call. Other attributes are None."""
    found = {name: getattr(mp, name) for name in mp.__all__}
    found |= {
        f"plots.{name}": each
        for name, each in vars(mp.plots).items()
        if inspect.isfunction(each) and each.__module__ == mp.plots.__name__ and name[0] != "_"
    }
    for name, each in list(found.items()):
        if inspect.isclass(each) and not issubclass(each, BaseException):
            found |= {f"{name}.{own}": getattr(each, own) for own in dir(each) if own[0] != "_"}
    return {
        name: each if (inspect.isroutine(each) and callable(each)) or name in MADE_BY_USERS else None
        for name, each in found.items()
    }


def signature(function):
    """The positional arguments, all the names, and those that must be given."""
    parameters = [] if function is None else inspect.signature(function).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return {
        "positional": [p.name for p in named if p.kind is not p.KEYWORD_ONLY],
        "keywords": [p.name for p in named if p.kind is p.KEYWORD_ONLY],
        "required": [p.name for p in named if p.default is p.empty],
    }


def commands():
    """In the same form, with each choice of a flag as a name of its own."""
    (parsers,) = (
        each.choices for each in build_parser()._actions if isinstance(each, argparse._SubParsersAction)
    )
    found = {}
    for name, parser in parsers.items():
        flags = [each for each in parser._actions if each.option_strings]
        found[f"multiproc {name}"] = {
            "positional": [each.metavar for each in parser._actions if not each.option_strings],
            "keywords": [
                f"{each.option_strings[-1]} {choice}".strip()
                for each in flags
                for choice in each.choices or [""]
            ],
            "required": [each.option_strings[-1] for each in flags if each.required],
        }
    return found


def interface():
    return {name: signature(each) for name, each in callables().items()} | commands()


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in sorted(interface().items()))
    print("{", ",\n".join(lines), "}", sep="\n")
