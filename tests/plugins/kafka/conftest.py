import pytest

from helpers.brokers import Noida, Tansu


@pytest.fixture
def noida(tmp_path):
    with Noida(tmp_path / "noida") as broker:
        yield broker


@pytest.fixture
def tansu(tmp_path):
    with Tansu(tmp_path / "tansu") as broker:
        yield broker
