"""The files that must agree with each other."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions

import nbformat
import pytest
import yaml

from enmap_nb import __version__
from enmap_nb.pipeline import levels, manual, workspace
from testbed import ROOT

NOTEBOOKS = levels.notebooks(ROOT / "notebooks")
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def text(name):
    return (ROOT / name).read_text(encoding="utf-8")


def test_conda_takes_its_requirements_from_pyproject():
    *packages, pip = yaml.safe_load(text("environment.yml"))["dependencies"]
    assert packages == [f"python{PROJECT['requires-python']}", "pip", "git"]
    assert pip == {"pip": ["--editable ."]}


def test_every_requirement_is_pinned():
    pinned = set(re.findall(r"^([\w-]+)==", text("requirements.txt"), re.MULTILINE))
    wanted = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["test"]
    assert {re.match(r"[\w-]+", requirement)[0].lower() for requirement in wanted} <= pinned


def test_every_imported_package_is_declared_with_a_lower_bound():
    assert [requirement for requirement in PROJECT["dependencies"] if ">=" not in requirement] == []
    wanted = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["tables"]
    declared = {re.match(r"[\w-]+", requirement)[0].lower() for requirement in wanted}
    imported = set()
    for file in (ROOT / "enmap_nb").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    homes = packages_distributions()
    assert not [
        name
        for name in imported - sys.stdlib_module_names - {"enmap_nb"}
        if not declared & {home.lower().replace("_", "-") for home in homes.get(name, [])}
    ]


def test_the_citation_names_this_release():
    assert yaml.safe_load(text("CITATION.cff"))["version"] == __version__


def test_generated_files_are_current():
    assert text("docs/parameters.md") == manual.reference_page(), "run make docs"
    assert list(yaml.safe_load(text("params.yaml"))) == list(yaml.safe_load(workspace.demo_params()))


def test_dvc_watches_the_sections_that_each_level_uses():
    stages = yaml.safe_load(text("dvc.yaml"))["stages"]
    assert {level: tuple(stages[level]["do"]["params"]) for level in levels.LEVELS} == {
        level: levels.SECTIONS[level] for level in levels.LEVELS
    }


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_has_a_title_parameters_no_algorithm_and_no_outputs(name):
    cells = nbformat.read(NOTEBOOKS[name], 4).cells
    code = [cell for cell in cells if cell.cell_type == "code"]
    assert cells[0].source.startswith("# ")
    assert sum("parameters" in cell.metadata.get("tags", []) for cell in code) == 1
    assert not any(cell.outputs or re.search(r"^(def|class) ", cell.source, re.MULTILINE) for cell in code)


def test_links_in_the_docs_lead_somewhere():
    pages = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
    links = [
        (page, link) for page in pages for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    ]
    assert links and not [(page.name, link) for page, link in links if not (page.parent / link).exists()]
