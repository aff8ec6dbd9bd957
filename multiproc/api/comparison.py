"""Several fits side by side."""

from multiproc.api.fit import Fit
from multiproc.errors import FitError
from multiproc.report.estimates import coefficient_table
from multiproc.report.table import Table


def compare(**fits: Fit) -> Table:
    """The coefficients of several fits side by side, each under the name that it is given here."""
    if len(fits) < 2:
        raise FitError("Give two or more fits by name, as in compare(single=single, multi=multi).")
    return coefficient_table({name: fit._record for name, fit in fits.items()})
