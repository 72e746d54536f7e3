import pytest

from helpers.sftp_nodes import OddNode, OpenSshNode


@pytest.fixture
def node(tmp_path, tool):
    node = OpenSshNode(tmp_path / "node", tool)
    yield node
    node.stop()


@pytest.fixture
def odd_node(tmp_path):
    node = OddNode(tmp_path / "odd")
    yield node
    node.stop()
