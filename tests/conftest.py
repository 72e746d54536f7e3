import os
import shutil
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import settings

from helpers.commands import with_fixture_plugins
from helpers.inside import terminal  # noqa: F401
from helpers.servers import POSTGRES_FOLDERS, Kafka, Postgres
from ropewalk.testing import Appliance

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=100)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def samples():
    """Files that come with the specifications, and are not part of this project."""
    folder = Path(os.environ.get("ROPEWALK_SAMPLES", ROOT.parent / "shared" / "samples"))
    if not folder.is_dir():
        pytest.skip(f"the sample files are not at {folder}; ROPEWALK_SAMPLES may name them")
    return folder


@pytest.fixture(scope="session")
def tool():
    """Finds a program. Where CI is set, one that is missing fails the test."""

    def find(name, *folders):
        found = shutil.which(name, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin", *map(str, folders)]))
        if not found:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
        return found

    return find


@pytest.fixture(scope="session")
def postgres(tool):
    with Postgres(tool("initdb", *POSTGRES_FOLDERS)) as server:
        yield server


@pytest.fixture
def kafka():
    with Kafka() as cluster:
        yield cluster


@pytest.fixture(scope="session")
def extra_plugins(tmp_path_factory):
    return with_fixture_plugins(tmp_path_factory.mktemp("site"))


@pytest.fixture
def appliance(tmp_path, extra_plugins):
    """Makes appliances, by default with a SQLite sink named db."""
    with ExitStack() as stack:

        def make(plugins, sources, name="box", **config):
            config.setdefault("sinks", {"db": {"type": "sqlite"}})
            box = Appliance(tmp_path / name, extra_plugins, plugins=[*plugins, "sqlite"], sources=sources, **config)
            return stack.enter_context(box)

        yield make
