import os

import pytest

from helpers.desk import Desk
from ropewalk.plugins.registry import look_again


@pytest.fixture
def desk(tmp_path, extra_plugins, monkeypatch):
    with monkeypatch.context() as patch:
        for folder in extra_plugins["PYTHONPATH"].split(os.pathsep):
            patch.syspath_prepend(folder)
        look_again()
        with Desk(tmp_path) as desk:
            yield desk
    look_again()
