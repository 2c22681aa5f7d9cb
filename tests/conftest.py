import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def missing(reason):
    """Skip a test for want of something outside the project; in CI, fail it."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        missing("the shared recordings are not beside the checkout, in ../shared/data")
    return folder


def driver_of(kind):
    from gpuaslt.backends.choose import probe

    found = next(probe(kind))
    if found.driver is None:
        # CI has no GPU, so only OpenCL is required there.
        (pytest.skip if kind == "cuda" else missing)(f"no {kind}: {found.problem}")
    return found.driver


@pytest.fixture(scope="session", params=["numpy", "opencl", "cuda"])
def backend(request):
    if request.param != "numpy":
        driver_of(request.param)
    return request.param
