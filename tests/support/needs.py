"""What tests need from outside the project."""

import os
import sys

import pytest

from gpuaslt.devices.choose import probe


def missing(reason):
    """Skip a test for want of something outside the project; in CI, fail it."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def opencl_on_a_cpu():
    """Its name for --backend. A bare `opencl` is a GPU, if there is one."""
    driver_of("opencl")
    found = next(probe("opencl", ranks=["CPU"]), None)
    if found is None:
        missing("OpenCL has no driver for the CPU")
    return found.name


def driver_of(name):
    if name == "opencl-cpu":
        name = opencl_on_a_cpu()
    kind, _, number = name.partition(":")
    found = next(probe(kind, name if number else None, suites=["gpuaslt.core.self_test"]), None)
    if found is None:
        pytest.skip(f"this machine has no {name}")
    if found.driver is None:
        if kind == "cuda" and "simulated_cuda" not in sys.modules:
            pytest.skip(f"no cuda: {found.problem}; make test-cuda simulates a GPU")
        (pytest.fail if found.name != kind else missing)(f"no {kind}: {found.problem}\n{found.details}")
    return found.driver
