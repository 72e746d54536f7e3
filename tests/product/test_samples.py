import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize("folder", ["dxt", "ebm", "gpeh", "ipdr", "ipdr-real", "ue-trace"])
def test_the_samples_decode_to_their_expected_rows(samples, folder):
    env = os.environ | {"ROPEWALK": str(Path(sys.executable).with_name("ropewalk"))}
    command = [sys.executable, samples.parent / "check_samples.py", samples / folder]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
