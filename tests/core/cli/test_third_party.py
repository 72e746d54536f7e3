"""A third party's way from nothing to an installed plugin, outside the checkout."""

import os
import re
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path
from zipfile import ZipFile

import pytest

TUTORIAL = (Path(__file__).parents[3] / "docs/tutorial.md").read_text()


@pytest.fixture
def shell(tmp_path):
    """Runs commands in an environment of its own, which sees all that ours has."""
    venv.create(tmp_path / "venv", symlinks=True)
    (site,) = tmp_path.glob("venv/lib/*/site-packages")
    (site / "ours.pth").write_text(f"import site; site.addsitedir({sysconfig.get_path('purelib')!r})\n")
    commands = "".join(f'{name}() {{ python -P -m {name} "$@"; }}\n' for name in ("ropewalk", "pip", "pytest"))
    env = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST")}
    env["PATH"] = f"{tmp_path}/venv/bin:{env['PATH']}"

    def run(script, status=0):
        done = subprocess.run(["bash", "-ec", commands + script], cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

    return run


def assert_typed(folder):
    root = Path(__file__).parents[3]
    command = [
        sys.executable,
        "-m",
        "mypy",
        "--config-file",
        root / "pyproject.toml",
        *folder.glob("ropewalk_*/__init__.py"),
    ]
    done = subprocess.run(command, cwd=root, env=os.environ | {"MYPYPATH": "core"}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_the_tutorial(shell, tmp_path):
    shown = shell("".join(re.findall(r"```sh\n(.*?)```", TUTORIAL, re.DOTALL)))
    assert "5 passed" in shown and '"octets":18446744073709551615' in shown and "source files: inbox" in shown
    (code,) = re.findall(r"```python\n(.*?)```", TUTORIAL, re.DOTALL)
    assert code == (tmp_path / "ropewalk-meter/ropewalk_meter/__init__.py").read_text()
    assert_typed(tmp_path / "ropewalk-meter")

    (wheel,) = tmp_path.glob("ropewalk-meter/dist/*.whl")
    with ZipFile(wheel) as old, ZipFile(tmp_path / wheel.name, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"API_VERSION = 1", b"API_VERSION = 99"))
    assert "it needs plugin API 99, and this ropewalk has 1" in shell("ropewalk plugins install --offline *.whl", 2)
    assert "type: meter" in shell("ropewalk plugins show meter")
    assert "still enables" in shell("ropewalk plugins uninstall meter -c ropewalk-meter/ropewalk.yaml", 2)
    assert "meter" not in shell("ropewalk plugins uninstall meter >/dev/null; ropewalk plugins")
    assert "is part of ropewalk" in shell("ropewalk plugins uninstall sqlite", 2)


def test_a_new_sink_passes_the_conformance_suite(shell, tmp_path):
    assert "5 passed" in shell("ropewalk plugins new my-store --kind sink; cd ropewalk-my-store; python -m pytest -q")
    assert_typed(tmp_path / "ropewalk-my-store")
    assert "is not empty" in shell("ropewalk plugins new my-store", 2)
