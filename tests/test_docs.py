"""The manual's examples, the docstrings' examples and the quick studies all run."""

import doctest
import importlib
import re
import runpy
import shlex

import pytest
from cases import ROOT

import jaxqdt
from jaxqdt.cli.main import main

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "fits/README.md"]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def arguments(command):
    return [str(ROOT / word) if word.startswith("fits/") else word for word in shlex.split(command)]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES[1:] if blocks(page, "(?:python|sh)")], ids=lambda p: p.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("jaxqdt "):
            assert main(arguments(line)[1:]) == 0


@pytest.mark.parametrize("use", range(3))
def test_the_readme_shows_what_is_printed(use, capsys, tmp_path, monkeypatch):
    """This pins the manual's text to the product. It says nothing of whether the numbers are right."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")
    commands = re.findall(r"bin/jaxqdt (.*)", PAGES[0].read_text(encoding="utf-8"))
    if use < len(commands):
        assert main(arguments(commands[use])) == 0
    else:
        exec(blocks(PAGES[0], "python")[0], {})
    shown = blocks(PAGES[0], "text")[use].split()
    for printed, word in zip(capsys.readouterr().out.split()[: len(shown)], shown, strict=True):
        assert printed == word or float(printed) == pytest.approx(float(word), rel=1e-4, abs=2e-6)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.slow
def test_docstrings():
    modules = [importlib.import_module(name) for name in {getattr(jaxqdt, name).__module__ for name in jaxqdt.__all__}]
    results = [doctest.testmod(module, extraglobs={"qdt": jaxqdt}) for module in modules]
    assert sum(result.failed for result in results) == 0 < sum(result.attempted for result in results)


@pytest.mark.slow
@pytest.mark.parametrize("study", ["potassium", "two_channel_model"])
def test_a_study_prints_the_chi2_on_its_page(study, capsys):
    """This too only pins the text."""
    runpy.run_path(str(ROOT / f"fits/{study}.py"))
    assert re.search(r"chi2 = \S+", capsys.readouterr().out)[0] in (ROOT / f"fits/{study}.md").read_text(
        encoding="utf-8"
    )
