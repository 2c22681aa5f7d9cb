import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def call(*arguments, **options):
    done = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def from_wheel(folder):
    call(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT)  # by way of the source archive
    return next(folder.glob("*.whl"))


def from_git(folder):
    for name in call("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT).splitlines():
        if (ROOT / name).exists():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    for command in (
        ["init"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-m", "test"],
    ):
        call("git", *command, cwd=folder)
    return f"git+{folder.as_uri()}"


@pytest.mark.parametrize("source", [from_wheel, from_git])
def test_the_demo_runs_on_the_packaged_kernels(tmp_path, source):
    call(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
        "--target",
        tmp_path / "site",
        source(tmp_path / "source"),
    )
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    kernels = call(
        sys.executable, "-c", "from gpuaslt.devices import sources; print(sources.kernel_folder())", **outside
    )
    assert kernels.strip() == str(tmp_path / "site/gpuaslt/kernels")
    assert (tmp_path / "site/gpuaslt/service/viewer/index.html").is_file()
    printed = call(sys.executable, tmp_path / "site/bin/gpuaslt", "demo", **outside)
    assert float(re.search(r"median ([\d.]+) cm", printed)[1]) < 5 and int(re.search(r"(\d+)%", printed)[1]) > 90
    assert (tmp_path / "gpuaslt-demo.png").stat().st_size > 10_000
