"""report.html for one fit."""

from multiproc.histories.check import describe_left_out
from multiproc.report.estimates import coefficient_table, covariance_table
from multiproc.report.page import Page
from multiproc.report.panels import frame_panel
from multiproc.results.record import FitRecord
from multiproc.words import count


def data_notes(fit: FitRecord) -> list[str]:
    """The data used and left out, in words."""
    data, origin = fit.about["data"], fit.about["data"]["origin"]
    notes = [f"{count(data['subjects'], 'subject')} at risk, in {count(data['records'], 'record')}."]
    if "width" in origin:
        notes.append(f"Each interval of t is {count(origin['width'], 'month')}; the scheme is '{origin['scheme']}'.")
    if "histories" in origin:
        notes.append(describe_left_out(origin["histories"]))
    if origin.get("altered"):
        notes.append(f"The records were changed after expansion, which made {origin['records']:,}.")
    return notes


def add_verdict(page: Page, fit: FitRecord, name: str = "") -> None:
    page.text((f"{name}: " if name else "") + fit.verdict(), "good" if fit.converged else "bad")
    page.items(fit.about["cautions"])


def add_data(page: Page, fit: FitRecord) -> None:
    page.section("Data")
    for note in data_notes(fit):
        page.text(note)
    sizes = fit.tables["equations"]
    page.panels(frame_panel("At risk", sizes.assign(equation=sizes["equation"].map(fit.spec.label_of)), places=0))


def add_model(page: Page, fit: FitRecord, name: str = "") -> None:
    about, prefix = fit.about, f"{name}: " if name else ""
    method = "NUTS" if fit.bayesian else "maximum likelihood"
    versions = ", ".join(f"{library} {number}" for library, number in about["versions"].items())
    page.text(f"{prefix}Fitted by {method} with seed {about['seed']}, in {about['seconds']:,.0f} s. {versions}.")
    page.folded(f"{prefix}The model file", fit.spec.to_toml())
    if "priors" in fit.tables:
        page.folded(f"{prefix}The priors", frame_panel("Priors", fit.tables["priors"]))


def fit_page(fit: FitRecord) -> Page:
    page = Page("Multiprocess event-history model")
    page.section("Can it be trusted?")
    add_verdict(page, fit)
    add_data(page, fit)
    page.section("Random effects")
    page.panels(*covariance_table({"": fit})._panels)
    page.section("Coefficients")
    page.panels(*coefficient_table({"": fit})._panels)
    page.section("Model")
    add_model(page, fit)
    return page
