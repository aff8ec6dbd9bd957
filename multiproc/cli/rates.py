"""The command that goes from a life-course fit to its rates."""

from argparse import Namespace
from pathlib import Path

from multiproc.api.fit import Fit
from multiproc.api.life_course.rates import check_folder
from multiproc.api.loading import load_fit
from multiproc.cli.data import given, records_as_fitted
from multiproc.errors import DataError
from multiproc.files.atomic import check_writable
from multiproc.results.fitted.resuming import designs_of

_TABLES = ("population", "mortality")


def rates(arguments: Namespace) -> None:
    out, tables = Path(arguments.out), given(arguments, *_TABLES)
    check_writable(out)
    check_folder(out)
    for name, path in tables.items():
        if not Path(path).is_file():
            raise DataError(f"--{name}: {path} does not exist. Check the path.")
    fit = load_fit(arguments.fit)
    if arguments.data:
        made = Namespace(**vars(arguments) | {"by": None})  # the imputations must be the fit's own
        source = records_as_fitted(made, fit.model, fit._fitted.about)
        designs_of(fit._fitted, source)
        fit = Fit(fit.model, fit._fitted, source)
    result = fit.rates(**given(arguments, "by", "to_age", "women", "width"))
    result.write(out, **tables, **given(arguments, "years"), start=arguments.base_year)
    print(f"{result}\n\n{result.against_observed()}\n\nThe report is {out / 'report.html'}")
    columns = {"population": "count", "mortality": "rate"}
    lacking = [f"{out / name}.csv (sex, age, {columns[name]})" for name in _TABLES if name not in tables]
    add = f"add {' and '.join(lacking)}, and " * bool(lacking)
    print(f"To project, {add}run: multiproc project {out / 'scenario.toml'} --out DIR")
