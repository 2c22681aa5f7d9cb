"""What tests need from outside the project."""

import os

import pytest

from gpuaslt.backends.choose import probe


def missing(reason):
    """Skip a test for want of something outside the project; in CI, fail it."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def driver_of(kind):
    found = next(probe(kind))
    if found.driver is None:
        # CI has no GPU, so only OpenCL is required there.
        (pytest.skip if kind == "cuda" else missing)(f"no {kind}: {found.problem}")
    return found.driver
