"""The pages' examples. A block headed with a file's name is saved; `console` blocks need hardware, or install."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import fields
from pathlib import Path

import pytest
from programs import GPUASLT, refused, run, serving
from typer.main import get_command

from gpuaslt.cli import app
from gpuaslt.registry import METHODS, TRACKERS

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SAVE = "gpuaslt demo --save ."
SERVED = ["--array", "office/mics.csv", "--room", "4x3x2.5"]


def blocks(page, *kinds):
    return [one for one in re.findall(r"(?ms)^```(\w+) ?(\S*)\n(.*?)^```", page.read_text()) if one[0] in kinds]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh", "python")], ids=lambda page: page.name)
def test_the_examples_run(page, samples, tmp_path):
    """In an empty folder. What SAVE would write is copied from one run of it, which saves time."""
    env = os.environ | {"PATH": f"{Path(GPUASLT).parent}:{os.environ['PATH']}"}
    for kind, name, text in blocks(page, "sh", "python", "toml", "csv"):
        if name:
            (tmp_path / name).write_text(text)
            continue
        if SAVE in text:
            shutil.copytree(samples, tmp_path, dirs_exist_ok=True)
            text = text.replace(SAVE, "true")
        with ExitStack() as stack:
            if "127.0.0.1:8000" in text:
                text = text.replace("127.0.0.1:8000", stack.enter_context(serving(*SERVED, cwd=tmp_path)))
            program = ["bash", "-ec"] if kind == "sh" else [sys.executable, "-c"]
            done = subprocess.run([*program, text], cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert "print(" not in text or done.stdout.strip()


def test_the_recordings_can_be_saved_again_but_never_over_a_users_own(samples, tmp_path):
    shutil.copytree(samples, tmp_path, dirs_exist_ok=True)
    run("demo", "--save", tmp_path)
    (tmp_path / "office/mics.csv").write_text("mine")
    assert "mics.csv exists" in refused("demo", "--save", tmp_path)
    assert (tmp_path / "office/mics.csv").read_text() == "mine"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_flags_exist(page):
    for target in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text()):
        assert (page.parent / target).exists(), target
    for _, _, text in blocks(page, "console"):
        for line in re.findall(r"(?m)(?:^|\| )gpuaslt (.*)", text.replace("\\\n", "")):
            name, *words = shlex.split(line, comments=True)
            known = {flag for parameter in get_command(app).commands[name].params for flag in parameter.opts}
            assert {word for word in words if word.startswith("--")} <= known


def test_every_method_and_option_is_described():
    text = (ROOT / "docs/methods.md").read_text()
    for registry in METHODS, TRACKERS:
        for name in registry:
            for word in name, *(option.name for option in fields(registry.find(name).Options)):
                assert f"`{word}`" in text


def test_every_kind_of_warning_is_described():
    source = "".join(path.read_text() for path in (ROOT / "src/gpuaslt/checks").glob("*.py"))
    kinds = set(re.findall(r'\.say(?:_of)?\((?:[^"]{0,80}?)"([a-z-]+)",', source))
    assert len(kinds) > 12 and all(f"`{kind}`" in (ROOT / "docs/diagnosis.md").read_text() for kind in kinds)


def test_links_to_headings_exist():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([\w./-]*)#([\w-]+)\)", page.read_text()):
            headings = re.findall(r"(?m)^#+ (.*)", (page.parent / (target or page.name)).read_text())
            assert anchor in [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings], (page, anchor)
