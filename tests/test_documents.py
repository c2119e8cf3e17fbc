"""Every Python example in the docs, the docstrings and the notebooks runs."""

import doctest
import inspect
import re

import pytest
from oracles import ROOT, run_python

import gpufields as gf
from gpufields._cli.arguments import parser

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
#: Blocks that need a GPU or a cluster are fenced as `py`, and are not run.
EXAMPLES = {
    page.name: "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))
    for page in PAGES
}


def marks_of(page):
    return [pytest.mark.torch] * (page == "torch.md") + [pytest.mark.newest_jax] * ("jax" in EXAMPLES[page])


@pytest.mark.sweep
@pytest.mark.parametrize("name", [pytest.param(x, marks=marks_of(x)) for x, code in EXAMPLES.items() if code])
def test_page(name, tmp_path):
    (tmp_path / "page.py").write_text(
        EXAMPLES[name] + "\nprint('reached the end')", "utf-8"
    )  # spawned workers import it
    output = run_python("import runpy; runpy.run_path('page.py', run_name='__main__')", cwd=tmp_path)
    assert output.endswith("reached the end\n")


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def public_objects():
    """Each public function, class and method, by name."""
    found = {name: getattr(gf, name) for name in gf.__all__ if name != "__version__"}
    for name, module in list(found.items()):
        if inspect.ismodule(module):
            del found[name]
            found |= {f"{name}.{inner}": getattr(module, inner) for inner in module.__all__}
    for name, kind in list(found.items()):
        for inner, member in inspect.getmembers(kind, inspect.isroutine) if inspect.isclass(kind) else ():
            is_ours = (getattr(member, "__module__", None) or "").startswith("gpufields")
            if is_ours and not inner.startswith("_") and member not in found.values():
                found[f"{name}.{inner}"] = member
    return found


@pytest.mark.parametrize("name", public_objects())
def test_a_docstring_names_each_argument_and_has_an_example_that_runs(name, empty_cache):
    value = public_objects()[name]
    is_made_for_the_user = name in (
        "BaseSampler",
        "ConditionalSampler",
        "ConvergenceError",
        "Density",
        "Fit",
        "transforms.NormalScores",
        "BackendUnavailableError",
        "EmbeddingError",
    )
    arguments = () if is_made_for_the_user else inspect.signature(value).parameters.keys() - {"self"}
    assert [word for word in arguments if not re.search(rf"\b{word}\b", inspect.getdoc(value))] == []
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(value), {}, name, None, None)
    result = doctest.DocTestRunner().run(example)
    is_result_tuple = hasattr(value, "_fields")  # the function that returns it has the example
    assert (result.attempted or is_result_tuple) and not result.failed


def test_each_class_that_a_public_function_returns_is_public():
    public = public_objects()
    names = {name.split(".")[-1] for name in public} | {
        "Array",
        "LibraryArray",
        "Any",
        "Axes",
        "Iterator",
        "Self",
    }
    results = [inspect.signature(x).return_annotation for x in public.values() if inspect.isroutine(x)]
    words = {word for each in results for word in re.findall(r"\b[A-Z]\w+", str(each))}
    assert words - names == {"None", "AnyDomain"}


def test_help_shows_types_by_their_short_names():
    """Their modules postpone the annotations, which would otherwise be spelled out."""
    functions = [
        value for value in public_objects().values() if not str(value).endswith(("Error'>", "Fit'>"))
    ]
    signatures = [str(inspect.signature(value)) for value in functions]
    assert [text for text in signatures if "gpufields._" in text or len(text) > 650] == []


def test_the_reference_lists_each_public_name():
    listed = (ROOT / "docs/reference.md").read_text("utf-8")
    assert [name for name in gf.__all__ if not re.search(rf"gpufields\.{name}\b", listed)] == ["__version__"]


def test_each_flag_has_help():
    commands = next(action for action in parser()._actions if action.dest == "command").choices.values()
    assert [action.dest for command in commands for action in command._actions if not action.help] == []


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.filterwarnings("ignore")  # Jupyter's own deprecations
def test_notebook(path, monkeypatch, tmp_path):
    import nbclient
    import nbformat

    monkeypatch.setenv("GPUFIELDS_SMALL", "1")
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.delenv("XLA_FLAGS", raising=False)  # as users run it
    book = nbclient.NotebookClient(
        nbformat.read(path, 4), resources={"metadata": {"path": tmp_path}}
    ).execute()
    assert any(
        "image/png" in output.get("data", {}) for cell in book.cells for output in cell.get("outputs", [])
    )
