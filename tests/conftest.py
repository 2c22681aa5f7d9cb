import os
from pathlib import Path

import pytest
from hypothesis import settings
from needs import driver_of, missing
from programs import run
from scenes import NOISE_SEED, SQUARE, WALLS, ring, stage

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def own_noise(request):
    """Each test has its own noise. Another NOISE_SEED gives all of them another."""
    NOISE_SEED[:] = [int(os.environ.get("NOISE_SEED", 0)), *request.node.name.encode()]


@pytest.fixture(scope="session")
def data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        missing("the shared recordings are not beside the checkout, in ../shared/data")
    return folder


@pytest.fixture(scope="session", params=["numpy", "native", "opencl", "cuda"])
def backend(request):
    if request.param != "numpy":
        driver_of(request.param)
    return request.param


@pytest.fixture(scope="session")
def room(tmp_path_factory):
    """Two talkers who stand still, with a small panel on each wall."""
    return stage(
        tmp_path_factory.mktemp("room"),
        WALLS,
        room=[4, 3, 2.5],
        t60=0.25,
        seconds=3,
        sample_rate=16000,
        talkers=[{"position": [1.2, 1.0, 1.5]}, {"position": [2.9, 2.0, 1.2]}],
    )


@pytest.fixture(scope="session")
def walk(tmp_path_factory):
    """One talker who walks and pauses, in the plane of eight microphones."""
    return stage(
        tmp_path_factory.mktemp("walk"),
        SQUARE,
        room=[3, 3, 2.5],
        t60=0.2,
        seconds=5,
        sample_rate=16000,
        snr_db=20,
        talkers=[{"path": [[0.9, 2.1, 1.4], [2.0, 1.0, 1.4]], "pauses": [[2.2, 3.0]]}],
    )


@pytest.fixture(scope="session")
def table(tmp_path_factory):
    """Two talkers around a small ring."""
    return stage(
        tmp_path_factory.mktemp("table"),
        ring(8, 0.06, (2.5, 2.1, 0.8)),
        room=[5, 4, 3],
        t60=0.25,
        seconds=3,
        sample_rate=16000,
        directions=True,
        talkers=[{"position": [3.6, 2.6, 1.5]}, {"position": [1.7, 1.1, 1.6]}],
    )


@pytest.fixture(scope="session")
def samples(tmp_path_factory):
    """The folder with the recordings of the manual, got as its readers get them."""
    run("demo", "--save", folder := tmp_path_factory.mktemp("samples"))
    return folder
