"""The manual's examples run, and its links lead somewhere."""

import json
import re
import shlex

import pytest
from support import ROOT

from sce_torch import limits
from sce_torch.cli import _parsers
from sce_torch.config.loading import override, parse_overrides, read_config, validate
from sce_torch.config.schema import Config, Settings

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), names)
    assert names.keys() - {"__builtins__"}


@pages
def test_configs_and_commands_are_valid(page, tmp_path):
    for block in blocks(page, "yaml"):
        if "density:" in block:
            (tmp_path / "a.yaml").write_text(block)
            assert validate(read_config(str(tmp_path / "a.yaml")), Config)
    for command, words in re.findall(r"sce-torch (train|scf) (--config [a-z][^`#\n|\\]*)", page.read_text()):
        arguments = _parsers()[1][command].parse_intermixed_args(shlex.split(words))
        assert validate(override(read_config(arguments.config), parse_overrides(arguments.words)), Config)


@pages
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("path", sorted((ROOT / "docs").glob("*.ipynb")), ids=lambda path: path.name)
def test_notebooks_are_stored_without_outputs(path):
    """`make docs` runs them, and checks their links."""
    cells = json.loads(path.read_text())["cells"]
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)


def test_every_setting_is_documented():
    text = (ROOT / "docs" / "configs.md").read_text()
    assert [key for key in Settings.model_fields if f"`{key}" not in text] == []
    assert f"| electrons | {limits.ELECTRONS} |" in text
