"""The code in the README and the docs runs, and prints what they say it prints."""

import json
import re
import runpy
from importlib.metadata import version
from pathlib import Path

import pytest
from matplotlib import pyplot
from packaging.version import Version

import phtests

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
OTHER_IMPUTATIONS = Version(version("scikit-learn")) < Version("1.9")  # an older imputer draws other values
PAGES = [
    path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if "```python" in path.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_page(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for code, printed in EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), namespace)
        found, expected = capsys.readouterr().out.split(), printed.split()
        if page.stem == "imputation" and OTHER_IMPUTATIONS:
            found, expected = found[:3], expected[:3]
        assert found == expected
    pyplot.close("all")


@pytest.mark.parametrize("notebook", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_stored_notebook_shows_its_plots(notebook):
    """The site shows the stored outputs, and a run with MPLBACKEND=Agg stores no pictures."""
    cells = [cell for cell in json.loads(notebook.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]
    plotting = [cell for cell in cells if ".plot(" in "".join(cell["source"])]
    assert plotting
    for cell in plotting:
        assert any("image/png" in output.get("data", {}) for output in cell["outputs"]), cell["source"]


def test_citation_has_the_version():
    assert f"\nversion: {phtests.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_api_reference_is_complete():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert not [name for name in phtests.__all__ if not re.search(rf"\b{name}\b", reference)]


def test_every_work_that_a_method_cites_is_in_the_references():
    cited = runpy.run_path(ROOT / "docs" / "_ext" / "sources.py")["cited"]
    references = (ROOT / "docs" / "references.md").read_text("utf-8")
    for page in ROOT.glob("docs/methods/*.md"):
        text = page.read_text("utf-8")
        years = set(re.findall(r"[a-zė.]\s\(?((?:19|20)\d\d)[),;]", text))
        assert years == {re.search(r"\((\d{4})\)", entry)[1] for entry in cited(text, references)}, page.name
