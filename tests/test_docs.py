"""The pages' examples. A block headed with a file's name is saved; `console` blocks need hardware, and are not run."""

import os
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import fields
from pathlib import Path

import pytest
from programs import GPUASLT, serving
from typer.main import get_command

from gpuaslt.cli import app
from gpuaslt.methods.registry import METHODS
from gpuaslt.track.registry import TRACKERS

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, *kinds):
    return [one for one in re.findall(r"(?ms)^```(\w+) ?(\S*)\n(.*?)^```", page.read_text()) if one[0] in kinds]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh", "python")], ids=lambda page: page.name)
def test_the_examples_run(page, room, table, tmp_path):
    for name, scene in ("office", room), ("table", table):
        (tmp_path / name).symlink_to(scene.folder)
    env = os.environ | {"PATH": f"{Path(GPUASLT).parent}:{os.environ['PATH']}"}
    for kind, name, text in blocks(page, "sh", "python", "toml", "csv"):
        if name:
            (tmp_path / name).write_text(text)
            continue
        with ExitStack() as stack:
            if "127.0.0.1:8000" in text:
                text = text.replace("127.0.0.1:8000", stack.enter_context(serving(*room.flags)))
            program = ["bash", "-ec"] if kind == "sh" else [sys.executable, "-c"]
            done = subprocess.run([*program, text], cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert "print(" not in text or len(done.stdout.splitlines()) > 20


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
