import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from packaging import tags

ROOT = Path(__file__).resolve().parents[1]


def call(*arguments, **options):
    done = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def copy_of_the_checkout(folder):
    for name in call("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT).splitlines():
        if (ROOT / name).exists():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    return folder


def from_wheel(folder):
    call(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT)  # by way of the source archive
    (wheel,) = folder.glob("*.whl")
    assert not wheel.name.endswith("-any.whl")
    return wheel


def from_git(folder):
    copy_of_the_checkout(folder)
    for command in "init", "add .", "-c user.name=test -c user.email=test@localhost commit -m test":
        call("git", *command.split(), cwd=folder)
    return f"git+{folder.as_uri()}"


def installed(source, folder):
    """Gives a way to run the command that was installed, on a machine with no compiler and no OpenCL driver."""
    site, flags = folder / "site", ["--no-deps", "--no-build-isolation", "--no-index"]
    call(sys.executable, "-m", "pip", "install", *flags, "--target", site, source)
    (site / "sitecustomize.py").write_text("import sys; sys.modules['ziglang'] = None")
    env = os.environ | {"PYTHONPATH": str(site), "OCL_ICD_VENDORS": str(folder / "none")}
    return lambda *arguments: call(sys.executable, site / "bin/gpuaslt", *arguments, cwd=folder, env=env)


@pytest.mark.further_drivers
@pytest.mark.parametrize("source", [from_wheel, from_git])
def test_the_demo_runs_on_the_packaged_machine_code(tmp_path, source):
    gpuaslt = installed(source(tmp_path / "source"), tmp_path)
    assert (tmp_path / "site/gpuaslt/service/viewer/index.html").is_file()
    report = gpuaslt("doctor")
    assert re.search("ok +native:0", report) and "broken" not in report
    printed = gpuaslt("demo")
    assert float(re.search(r"median ([\d.]+) cm", printed)[1]) < 5 and int(re.search(r"(\d+)%", printed)[1]) > 90
    assert (tmp_path / "gpuaslt-demo.png").stat().st_size > 10_000


def test_an_install_whose_build_fails_succeeds_and_doctor_says_why(tmp_path):
    checkout = copy_of_the_checkout(tmp_path / "source")
    (checkout / "kernels/native/thread_pool.c").write_text("#error a fault on purpose")
    report = installed(checkout, tmp_path)("doctor")
    assert re.search(r"missing +native: the install could not build it(.|\n)*a fault on purpose", report)


@pytest.mark.parametrize(("version", "has_a_compiler"), [((12, 6), False), ((13, 0), True), ((14, 7), True)])
def test_a_mac_asks_only_for_a_compiler_that_it_can_have_and_accepts_the_wheel(monkeypatch, version, has_a_compiler):
    monkeypatch.syspath_prepend(ROOT)
    import hatch_build

    accepted = list(tags.mac_platforms(version, "arm64"))
    monkeypatch.setattr(hatch_build, "sys_tags", lambda: [tags.Tag("py3", "none", one) for one in accepted])
    monkeypatch.setattr(hatch_build, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(hatch_build, "platform", SimpleNamespace(machine=lambda: "arm64"))
    assert bool(hatch_build.NativeHook.dependencies(None)) == has_a_compiler
    assert hatch_build._platform_tag() in accepted
