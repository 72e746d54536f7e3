"""pytest fixtures. Turn them on with `pytest_plugins = ["ropewalk.testing.fixtures"]`."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import count
from pathlib import Path

import pytest

from ropewalk.testing.daemon import Appliance


@pytest.fixture
def daemon(tmp_path: Path) -> Iterator[Callable[..., Appliance]]:
    """Starts a real daemon with the top-level keys that it is called with. It ends with the test."""
    numbers = count(1)
    with ExitStack() as stack:
        yield lambda **config: stack.enter_context(Appliance(tmp_path / f"daemon{next(numbers)}", **config)).start()
