"""A fit as one NetCDF file. docs/results.md describes the format."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from multiproc.errors import FitError, MultiprocError
from multiproc.files.atomic import PathLike, atomic_file
from multiproc.files.source import per_value
from multiproc.inference.estimate import Uncertainty
from multiproc.inference.methods import BAYES
from multiproc.machine import require_memory
from multiproc.model.basis import Basis
from multiproc.model.parameters import covariance_keys, covariance_matrices
from multiproc.model.specification.spec import ModelSpec
from multiproc.results.fitted.about import About
from multiproc.results.fitted.contents import Fitted
from multiproc.results.fitted.sorted_likelihoods import SortedLikelihoods

FORMAT_VERSION = 4
FILE_NAME = "fit.nc"
_VERSION_KEY = "multiproc_format"


def _as_dataset(frame: pd.DataFrame) -> xr.Dataset:
    """Columns are numbered, since NetCDF restricts names. Text is stored as codes into a JSON list."""
    variables = {}
    for number, (name, column) in enumerate(frame.items()):
        attrs: dict[str, Any] = {"name": str(name)}
        if pd.api.types.is_numeric_dtype(column):
            values = (
                column.to_numpy(float, na_value=np.nan)
                if column.hasnans
                else np.asarray(column.tolist() or np.zeros(0))
            )
        else:
            ordered = isinstance(column.dtype, pd.CategoricalDtype)
            texts = list(
                dict.fromkeys(map(str, column.cat.categories if ordered else column.dropna().unique()))
            )
            position = {text: i for i, text in enumerate(texts)}
            values = per_value(column, lambda value, position=position: position[str(value)], float)  # type: ignore[misc]
            attrs |= {"texts": json.dumps(texts), "categorical": int(ordered)}
        variables[f"column_{number}"] = ("row", values, attrs)
    return xr.Dataset(variables, attrs={"attrs": json.dumps(frame.attrs, default=str)})


def _as_frame(dataset: xr.Dataset) -> pd.DataFrame:
    columns = {}
    for number in range(len(dataset.data_vars)):
        variable = dataset[f"column_{number}"]
        column = pd.Series(variable.to_numpy())
        if "texts" in variable.attrs:
            column = pd.Series(
                pd.Categorical.from_codes(column.fillna(-1).astype(int), json.loads(variable.attrs["texts"]))
            )
            column = column if variable.attrs["categorical"] else column.astype(object).infer_objects()
        columns[variable.attrs["name"]] = column
    frame = pd.DataFrame(columns)
    frame.attrs = json.loads(dataset.attrs["attrs"])
    return frame


def _groups(fitted: Fitted) -> dict[str, xr.Dataset]:
    # Every setting of the priors is stored, so that no later change of the defaults can alter them.
    model = fitted.spec.to_dict() | {"priors": asdict(fitted.spec.priors)}
    described = {
        _VERSION_KEY: FORMAT_VERSION,
        "model": json.dumps(model),
        "bases": json.dumps([asdict(basis) for basis in fitted.bases.values()]),
        "about": fitted.about.to_json(),
    }
    groups = {
        "": xr.Dataset(attrs=described),
        "posterior" if fitted.bayesian else "approximation": fitted.posterior(),
    }
    if fitted.bayesian:
        groups["sample_stats"] = fitted.sample_stats()
    if fitted.uncertainty is not None:
        estimates, within, degrees = fitted.uncertainty
        arrays = {"estimates": (("imputation", "row"), estimates), "within": (("row", "column"), within)}
        groups["uncertainty"] = xr.Dataset(arrays, attrs={"degrees": float(degrees)})
    if fitted.likelihoods is not None:
        groups["sorted_likelihoods"] = fitted.likelihoods.to_dataset()
    groups |= {f"table_{name}": _as_dataset(table) for name, table in fitted.tables.items()}
    if fitted.reduced is not None:
        groups |= {f"reduced/{name}".rstrip("/"): group for name, group in _groups(fitted.reduced).items()}
    return groups


def save_fitted(fitted: Fitted, path: PathLike, records: pd.DataFrame | None = None) -> None:
    groups = {f"/{name}": group for name, group in _groups(fitted).items()}
    if records is not None:
        groups["/records"] = _as_dataset(records)
        for column in groups["/records"].values():
            column.encoding = {"zlib": True, "complevel": 1, "shuffle": True}
    with atomic_file(path) as scratch:
        xr.DataTree.from_dict(groups).to_netcdf(scratch, engine="h5netcdf")


def _read(tree: Any) -> tuple[Fitted, pd.DataFrame | None]:
    spec, about = ModelSpec.from_dict(json.loads(tree.attrs["model"])), About.from_json(tree.attrs["about"])
    bases = {each["equation"]: Basis(**each) for each in json.loads(tree.attrs["bases"])}
    draws = tree["posterior" if about.method == BAYES else "approximation"]
    coefficients = np.concatenate([draws[f"beta_{name}"].to_numpy() for name in spec.equations], axis=-1)
    if spec.links():  # each stands with its equation there, and last here
        ends = np.cumsum([draws.sizes[f"{name}_term"] for name in spec.equations])
        counts = [len(each.parsed(name).hazards) for name, each in spec.equations.items()]
        links = np.concatenate([np.arange(end - own, end) for end, own in zip(ends, counts, strict=True)])
        coefficients = np.concatenate(
            [np.delete(coefficients, links, axis=-1), coefficients[..., links]], axis=-1
        )
    entries = draws["covariance"].to_numpy() if spec.effects() else coefficients[..., :0]
    covariance = covariance_matrices(spec, entries)
    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    tables = {
        name.removeprefix("table_"): _as_frame(group)
        for name, group in groups.items()
        if name.startswith("table_")
    }
    statistics = {str(name): values.to_numpy() for name, values in groups.get("sample_stats", {}).items()}
    if len(tables["coefficients"]) != coefficients.shape[-1] or len(tables["covariance"]) != len(
        covariance_keys(spec)
    ):
        raise KeyError("its tables do not match its draws")
    records = _as_frame(groups["records"]) if "records" in groups else None
    uncertainty = None
    if (stored := groups.get("uncertainty")) is not None:
        arrays = stored["estimates"].to_numpy(), stored["within"].to_numpy()
        uncertainty = Uncertainty(*arrays, float(stored.attrs["degrees"]))
    reduced = _read(tree["reduced"])[0] if spec.links() else None
    likelihoods = None
    if "sorted_likelihoods" in groups:
        likelihoods = SortedLikelihoods.from_dataset(groups["sorted_likelihoods"])
    fitted = Fitted(
        spec, bases, tables, coefficients, covariance, statistics, about, uncertainty, reduced, likelihoods
    )
    return fitted, records


def load_fitted(path: PathLike) -> tuple[Fitted, pd.DataFrame | None]:
    """Read a saved fit, or the one in a folder. Also returns its records, if it holds them."""
    file = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
    if not file.is_file():
        raise FitError(f"{file} does not exist. Name a saved fit, or the folder that `multiproc fit` wrote.")
    try:
        with xr.open_datatree(file, engine="h5netcdf", phony_dims="sort") as tree:
            found = tree.attrs.get(_VERSION_KEY)
            if found is None:
                raise FitError("it is a NetCDF file, but not a saved fit. Check the path.")
            if found > FORMAT_VERSION:
                raise FitError(
                    f"it has format version {found}, and this release reads up to {FORMAT_VERSION}. Upgrade "
                    "multiproc."
                )
            require_memory(tree.nbytes, "this fit", "Open it on a larger machine.")
            return _read(tree.load())
    except MultiprocError as error:
        raise FitError(f"Cannot load {file}: {error}") from None
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
        raise FitError(
            f"Cannot load {file}: it is damaged, or not a saved fit ({error}). Copy it again."
        ) from None
