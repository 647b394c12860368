from pathlib import Path

import numpy as np
import pytest

import tapeflow

REPOSITORY = Path(__file__).parents[2]
TRACK = 36_108


@pytest.fixture(scope="session")
def data():
    return np.random.default_rng(1).bytes(4 * TRACK)


@pytest.fixture(scope="session")
def tape(data):
    return tapeflow.record(data, "id1", settings={"noise.snr_db": 14})


@pytest.fixture
def examples():
    return REPOSITORY / "examples"


@pytest.fixture
def captures():
    folder = REPOSITORY.parent / "shared" / "captures"
    if not folder.is_dir():
        pytest.skip("needs ../shared")
    return folder


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
