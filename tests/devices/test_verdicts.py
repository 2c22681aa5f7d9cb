"""What is remembered of a self-test, and what a driver's cache may do to a run."""

import os
import re
import sys
from unittest.mock import patch

import pytest
import soundfile
from needs import driver_of, opencl_on_a_cpu
from programs import refused, run

from gpuaslt import InputError
from gpuaslt.devices import caches, choose, verdicts

SUITES = ["gpuaslt.core.separation.self_test"]


@pytest.fixture
def saboteur(tmp_path, monkeypatch):
    """Has the self-test's process run a statement in the place of a build. Gives a count of those processes."""
    driver_of("opencl")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.syspath_prepend(tmp_path)

    def install(statement):
        (tmp_path / "sitecustomize.py").write_text(
            f"import os, pyopencl\nopen({str(tmp_path / 'runs')!r}, 'a').write('x')\n"
            f"def build(*arguments): {statement}\npyopencl.Program.build = build"
        )
        return lambda: len((tmp_path / "runs").read_text())

    return install


def refusal():
    verdicts._known.clear()
    with pytest.raises(InputError) as raised:
        choose.open_backend("opencl:0", None, SUITES)
    return str(raised.value)


@pytest.mark.parametrize(("statement", "status"), [("os.abort()", -6), ("os._exit(3)", 3), ("os._exit(0)", 0)])
def test_a_driver_that_stops_is_refused_and_tested_again_only_after_a_while(saboteur, monkeypatch, statement, status):
    runs = saboteur(statement)
    assert all(f"the driver stopped with status {status}" in refusal() for _ in range(2)) and runs() == 1
    monkeypatch.setitem(verdicts.BELIEVED_S, verdicts.CRASHED, 0)
    assert refusal() and runs() == 2


def test_a_device_that_was_out_of_memory_is_tested_again(saboteur):
    runs = saboteur("raise MemoryError('out of memory')")
    assert all("out of memory" in refusal() for _ in range(2)) and runs() == 2


def test_a_frozen_program_does_not_start_itself(tmp_path, monkeypatch):
    driver_of("opencl")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    with patch("subprocess.run", side_effect=AssertionError):
        assert choose.open_backend("opencl", None, SUITES).name == "opencl"


def test_a_failed_build_is_refused_and_doctor_shows_the_log(walk, tmp_path):
    opencl_on_a_cpu()
    env = {"XDG_CACHE_HOME": str(tmp_path), "PYOPENCL_BUILD_OPTIONS": "-Dcomplex_of=1"}
    summary, _, log = refused("track", walk.wav, *walk.flags, "--backend", "opencl", env=env).partition(
        "gpuaslt doctor"
    )
    assert "could not be built" in summary and "error: " in log
    assert re.search(r"broken +opencl:0(.|\n)*error: .*expected", run("doctor", env=env).stdout)


def test_a_first_run_compiles_and_a_later_one_only_what_was_emptied(walk, table, tmp_path):
    opencl_on_a_cpu()
    env = {"XDG_CACHE_HOME": str(tmp_path), "POCL_CACHE_DIR": str(tmp_path / "pocl")}
    command = "track", walk.wav, *walk.flags, "--backend", "opencl"
    first = run(*command, env=env)
    assert first.stderr.count("compiling") == 1 and "warning" not in first.stderr
    built = set(tmp_path.rglob("*.so"))
    soundfile.write(tmp_path / "other.wav", table.audio[:16000], 44100)
    run("track", tmp_path / "other.wav", *table.flags, "--backend", "opencl", env=env)
    assert set(tmp_path.rglob("*.so")) == built
    for path in [*built, *tmp_path.rglob("*.bc"), *tmp_path.rglob("*.sqlite")]:
        os.truncate(path, 0)
    again = run(*command, env=env)
    assert "had empty files" in again.stderr and again.stdout == first.stdout


@pytest.mark.parametrize("kind", ["native", "opencl"])
def test_a_cache_that_cannot_be_written_stops_no_run(table, tmp_path, kind):
    driver_of("opencl-cpu" if kind == "opencl" else kind)
    (tmp_path / "file").touch()  # root could write even into a read-only folder
    env = {"XDG_CACHE_HOME": str(tmp_path / "file"), "POCL_CACHE_DIR": ""}
    done = run("track", table.wav, *table.flags, "--backend", kind, env=env)
    assert '"id"' in done.stdout and ("cannot be written" in done.stderr) == (kind == "opencl")


def test_a_full_disk_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(caches, "NEEDED_BYTES", 2**70)
    with pytest.raises(OSError, match="full disk"):
        caches.require_usable("NO_SUCH_VARIABLE", tmp_path / "new", "")
