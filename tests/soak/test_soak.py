import pytest

from soak.run import soak


@pytest.mark.timeout(400)
def test_each_kind_of_fault_once(tmp_path):
    done, counts, _ = soak(tmp_path, 15, seed=1)
    assert len(done) == 15 and min(counts[format] for format in ("dxt-tickets", "dxt-events", "ebm", "ipdr")) > 100
