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


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "(?:python|sh)")], ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("jaxqdt "):
            assert main(shlex.split(line)[1:]) == 0


def test_the_readme_shows_what_its_command_prints(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(shlex.split(re.search(r"bin/jaxqdt (resonances .*)", PAGES[0].read_text(encoding="utf-8"))[1])) == 0
    for printed, shown in zip(capsys.readouterr().out.split(), blocks(PAGES[0], "text")[0].split(), strict=True):
        assert printed == shown or float(printed) == pytest.approx(float(shown), rel=1e-4, abs=2e-6)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_docstrings():
    modules = [importlib.import_module(name) for name in {getattr(jaxqdt, name).__module__ for name in jaxqdt.__all__}]
    results = [doctest.testmod(module, extraglobs={"qdt": jaxqdt}) for module in modules]
    assert sum(result.failed for result in results) == 0 < sum(result.attempted for result in results)


@pytest.mark.parametrize("study", ["potassium", "two_channel_model"])
def test_a_study_prints_the_chi2_on_its_page(study, capsys):
    runpy.run_path(str(ROOT / f"fits/{study}.py"))
    assert re.search(r"chi2 = \S+", capsys.readouterr().out)[0] in (ROOT / f"fits/{study}.md").read_text(
        encoding="utf-8"
    )
