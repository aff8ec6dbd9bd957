"""Sphinx's settings for `make docs`. The source is the whole repository, so links hold in both."""

import shutil
from pathlib import Path

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

import multiproc

ROOT = Path(__file__).resolve().parent.parent

project = "multiproc"
release = multiproc.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinxarg.ext",
]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/site/*.rst", "notebooks/*.ipynb", "simulation/README.md"]
exclude_patterns = [".*", "out"]
smartquotes = False  # they would turn the two hyphens of a flag into a dash

myst_heading_anchors = 4
nb_execution_mode = "off"
nb_merge_streams = True

autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autodoc_preserve_defaults = True
autosummary_generate = False
add_module_names = False
default_role = "literal"
napoleon_use_ivar = True
napoleon_custom_sections = ["Returns"]  # as prose; otherwise whatever precedes a colon is taken for a type
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"multiproc {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["site/style.css"]
html_css_files = ["style.css"]


def add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    """The README gains the sidebar's contents, which would be noise in the repository."""
    if page == root_doc:
        source[0] += "\n" + (ROOT / "docs" / "site" / "contents.md").read_text(encoding="utf-8")


def list_names(app: Sphinx, page: str, source: list[str]) -> None:
    """The Python reference opens with a line for each public name."""
    if page == "docs/site/python":
        names = sorted(set(multiproc.__all__) - {"__version__", "plots"}, key=str.lower)
        source[0] = source[0].replace("PUBLIC_NAMES", "\n   ".join(names))


def name_folders(app: Sphinx, tree: nodes.document) -> None:
    """A site has no page for a folder: link to the first notebook in it, or else say where it is."""
    for link in list(tree.findall(pending_xref)):
        folder = ((ROOT / app.env.docname).parent / link["reftarget"]).resolve()
        if link["reftype"] != "myst" or not link["reftarget"] or not folder.is_dir():
            continue
        path = folder.relative_to(ROOT).as_posix()
        if first := min(folder.glob("*.ipynb"), default=None):
            link.attributes.update(refdomain="doc", reftarget=f"{path}/{first.stem}", reftargetid=None)
        else:
            link.replace_self(
                nodes.abbreviation("", "", *link.children, explanation=f"{path}/ in the repository")
            )


def add_index(app: Sphinx, error: Exception | None) -> None:
    """Browsers and servers look for index.html."""
    if error is None and app.builder.name == "html":
        shutil.copyfile(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_contents)
    app.connect("source-read", list_names)
    app.connect("doctree-read", name_folders)
    app.connect("build-finished", add_index)
