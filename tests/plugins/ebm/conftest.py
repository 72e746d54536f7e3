import pytest

from ropewalk.testing import decode_bytes


@pytest.fixture
def decode(tmp_path):
    def run(xml, *records, **options):
        (tmp_path / "d.xml").write_text(xml)
        return decode_bytes("ebm", b"".join(records), definitions=tmp_path / "d.xml", **options)

    return run
