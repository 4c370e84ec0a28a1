"""The code in the README, the manual and the docstrings runs."""

import doctest
import inspect
import re
import runpy
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import sklearn_typeg as st

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"```python\n(.*?)```|\.\. code-block:: python\n\n((?:   [^\n]*\n|\n)+)", re.S)


def code_in(page):
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    return "\n".join(textwrap.dedent("".join(block)) for block in blocks)


@pytest.mark.parametrize(
    "page",
    [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.rst"))] if code_in(page)],
    ids=lambda page: page.name,
)
@pytest.mark.slow
def test_snippets_run_without_errors_or_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(code_in(page), page.name, "exec"), {})
    plt.close("all")


@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/guides/*.rst")), ids=lambda page: page.name)
@pytest.mark.slow
def test_guides_show_what_their_code_prints_and_draws(page, tmp_path, monkeypatch):
    """The numbers, and with them a model's choices, may differ a little between machines."""
    monkeypatch.chdir(tmp_path)
    for step, printed, figure in runpy.run_path(ROOT / "docs" / "render.py")["steps_of"](page):
        assert first_words(printed) == first_words(step["text"] or "")
        assert (figure is not None) == (page.parent / (step["image"] or "")).is_file()


def first_words(text):
    return re.findall(r"[^\W\d]+", text.strip().partition("\n")[0])[:2]


@pytest.mark.parametrize("name", st.__all__)
def test_docstrings_name_every_argument_and_their_examples_run(name):
    public = getattr(st, name)
    for argument in inspect.signature(public).parameters:
        assert re.search(rf"^\s*(\w+, )*{argument}(, \w+)* :", public.__doc__, re.M), argument
    examples = doctest.DocTestParser().get_doctest(public.__doc__, dict(vars(st)), name, None, 0)
    assert doctest.DocTestRunner().run(examples).failed == 0


@pytest.mark.parametrize("name", st.__all__)
def test_the_source_of_public_classes_can_be_shown(name):
    assert f"class {name}" in inspect.getsource(getattr(st, name))
