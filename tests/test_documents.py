"""Every Python example in the docs, the docstrings and the notebooks runs."""

import doctest
import re
import sys

import nbclient
import nbformat
import pytest
from oracles import ROOT, run_python

import gpufields as gf

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
#: Blocks that need a GPU or a cluster are fenced as `py`, and are not run.
EXAMPLES = {
    page.name: "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M))
    for page in PAGES
}


@pytest.mark.parametrize("name", [name for name, code in EXAMPLES.items() if code])
def test_page(name, tmp_path):
    assert run_python(EXAMPLES[name] + "\nprint('reached the end')", cwd=tmp_path).endswith(
        "reached the end\n"
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_docstrings():
    names = [name for name in sys.modules if name.startswith(f"{gf.__name__}.") and "_backends" not in name]
    results = [doctest.testmod(sys.modules[name]) for name in names]
    assert sum(result.attempted for result in results) > 5 and not any(result.failed for result in results)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.filterwarnings("ignore")  # Jupyter's own deprecations
def test_notebook(path, monkeypatch, tmp_path):
    monkeypatch.setenv("GPUFIELDS_SMALL", "1")
    monkeypatch.delenv("MPLBACKEND")
    book = nbclient.NotebookClient(
        nbformat.read(path, 4), resources={"metadata": {"path": tmp_path}}
    ).execute()
    assert any(
        "image/png" in output.get("data", {}) for cell in book.cells for output in cell.get("outputs", [])
    )
