"""The docs' examples run, and the layers import one way."""

import ast
import re
from pathlib import Path

import pytest
from helpers import write_strip

import femad
from femad.lab import design, schema
from femad.lab.toml_files import read_toml

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BASE = ["_arrays", "_backend", "_compile", "_cores", "_errors", "_files", "_interpreter"]
BASE += ["_threads", "_version"]
LAYERS = ["models", "adjoint", "fem", "learn", "lab", "output"]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [pytest.param(page, id=page.name) for page in PAGES if blocks(page, "python")]
)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(write_strip(tmp_path, extra="cell_size = 4.0").parent)
    source = "\n".join(blocks(page, "python"))
    assert "assert " in source, "an example should check its own numbers"
    exec(compile(source, page.name, "exec"), {"__name__": "example"})


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "toml")], ids=lambda page: page.name
)
def test_toml_examples_are_valid(page, tmp_path):
    for text in blocks(page, "toml"):
        (tmp_path / "example.toml").write_text(text, encoding="utf-8")
        assert read_toml(
            tmp_path / "example.toml",
            design.Design if text.startswith("# design") else schema.StudySpec,
        ).materials


def test_the_reference_lists_every_name_and_key():
    api, keys = (
        (ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("api.md", "study.md")
    )
    assert [name for name in femad.__all__ if not re.search(rf"::: femad.{name}\b", api)] == []
    sections = [
        member
        for member in vars(schema).values()
        if isinstance(member, type) and issubclass(member, schema.Section)
    ]
    assert [
        key
        for section in sections
        for key in section.model_fields
        if not re.search(rf"\b{key}\b", keys)
    ] == []


def imports_of(path):
    nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    return [node.module for node in nodes if isinstance(node, ast.ImportFrom)]


def test_the_folders_of_learn_import_in_the_manuals_order():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    section = page.split("## Inside `learn`")[1].split("\n## ")[0]
    order = re.findall(r"^\| `(\w+)` \|", section, re.MULTILINE)
    for path in (ROOT / "femad" / "learn").glob("*/*.py"):
        allowed = order[: order.index(path.parent.name) + 1]
        used = {name.split(".")[2] for name in imports_of(path) if name.startswith("femad.learn")}
        assert used <= set(allowed), path


def test_only_the_door_and_the_homogeneous_tests_use_the_interpreter():
    users = {
        path.parent.name
        for path in (ROOT / "femad" / "learn").rglob("*.py")
        if any(name.startswith(("femad._compile", "femad._interp")) for name in imports_of(path))
    }
    assert users == {"solvers", "simulation", "homogeneous"}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    allowed = {*LAYERS[: LAYERS.index(layer) + 1], *BASE}
    for path in (ROOT / "femad" / layer).rglob("*.py"):
        modules = imports_of(path)
        assert {
            module.split(".")[1] for module in modules if module.startswith("femad")
        } <= allowed, path
