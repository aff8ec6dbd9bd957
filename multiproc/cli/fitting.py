"""The commands that fit and compare models."""

from argparse import Namespace
from pathlib import Path

from multiproc.api import comparison
from multiproc.api.fit import Fit
from multiproc.api.loading import load_fit
from multiproc.api.model import Model
from multiproc.cli.data import write_cohort
from multiproc.cli.flags import data_of, given
from multiproc.errors import DataError
from multiproc.files.atomic import check_writable
from multiproc.model.parameters import Parameters
from multiproc.records.partnerships import expand
from multiproc.report.covariance import covariance_table
from multiproc.report.estimates import coefficient_table
from multiproc.simulator.partnerships.cohort import simulate
from multiproc.simulator.partnerships.published import steele2005_parameters

UNTRUSTED = 3  # the exit status under --strict


def _finish(result: Fit, arguments: Namespace, truth: Parameters | None = None, ratios: bool = False) -> None:
    fits = {"": result._with_covariance(arguments.level)}
    coefficients = coefficient_table(fits, truth=truth, ratios=ratios)
    print(f"\n{coefficients}\n\n{covariance_table(fits, truth)}\n\n{result}")
    report = Path(arguments.out) / "report.html"
    print(f"The fit took {result.summary()['seconds']:,.0f} s. The report is {report}")


def fit(arguments: Namespace) -> int:
    check_writable(arguments.out)
    model = Model.load(arguments.model)
    model = model.single_process() if arguments.single_process else model
    model = model.independent() if arguments.independent else model
    survey = {**model.survey, **given(arguments, "weight", "strata", "cluster", "frequency")}
    model = model.replace(survey=survey, **given(arguments, "subset", "life_course", "from_age"))
    result = model.fit(
        data_of(arguments),
        **given(arguments, "method", "sampler", "seed", "draws", "tune", "chains", "target_accept"),
    )
    result.write(arguments.out, **given(arguments, "include_records", "ratios", "level"))
    _finish(result, arguments, ratios=arguments.ratios)
    return UNTRUSTED if arguments.strict and not result.converged else 0


def demo(arguments: Namespace) -> None:
    check_writable(arguments.out)
    truth = steele2005_parameters()
    histories = simulate(arguments.women, arguments.seed, parameters=truth)
    print(f"Synthetic data. {histories}")
    result = Model.load("steele2005").fit(expand(histories), method=arguments.method, seed=arguments.seed)
    result.write(arguments.out, level=arguments.level)
    write_cohort(histories, truth, Path(arguments.out) / "data")
    _finish(result, arguments, truth)


def compare(arguments: Namespace) -> None:
    paths = [Path(path).resolve() for path in arguments.fits]
    if Path(arguments.out).resolve() in paths:
        raise DataError("--out is one of the fits, whose tables would be overwritten. Choose another folder.")
    names = [path.name if path.is_dir() else path.stem for path in paths]
    names = [name if names.count(name) == 1 else f"{name} {i}" for i, name in enumerate(names, 1)]
    table = comparison.compare(**{name: load_fit(path) for name, path in zip(names, paths, strict=True)})
    table.write(arguments.out, ratios=arguments.ratios, level=arguments.level)
    coefficients = table.coefficients(ratios=arguments.ratios, level=arguments.level)
    print(
        coefficients, table.correlations(level=arguments.level), table.shifts(), table.criteria(), sep="\n\n"
    )
    print(f"\nThe report is {Path(arguments.out) / 'report.html'}")
