"""`ropewalk plugins install` and `uninstall`.

The .deb keeps third parties' plugins in an environment of their own, which sees the bundled one and is seen by it. So
an upgrade leaves them alone, and they cannot replace a bundled library.
"""

import os
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Sequence
from importlib.metadata import distributions
from pathlib import Path

import click

from ropewalk.config.model import load_document, settings_of
from ropewalk.ground.errors import RopewalkError
from ropewalk.plugins.registry import Registry, did_you_mean, installed, look_again

_OWN = Path(sysconfig.get_path("purelib"))
_LINK = _OWN / "ropewalk-plugins.pth"


def _pip(*arguments: str) -> None:
    python = Path(_LINK.read_text().strip()).parents[2] / "bin/python" if _LINK.exists() else Path(sys.executable)
    if not os.access(python.parent, os.W_OK):
        raise RopewalkError(f"{python.parent.parent} is not yours to change; use sudo")
    env = os.environ | {"PIP_DISABLE_PIP_VERSION_CHECK": "1", "PIP_ROOT_USER_ACTION": "ignore"}
    # The daemon's user must be able to read it.
    if subprocess.run([python, "-P", "-m", "pip", *arguments], env=env, umask=0o022, check=False).returncode:
        raise RopewalkError("pip failed, for the reason above")
    look_again()


def _tried_out(arguments: Sequence[str]) -> list[str]:
    """The plugins in these packages. One that would not load is refused before it replaces one that does."""
    with tempfile.TemporaryDirectory() as folder:
        _pip("install", "--quiet", "--no-deps", "--target", folder, *arguments)
        names = [
            entry.name for each in distributions(path=[folder]) for entry in each.entry_points.select(group="ropewalk")
        ]
        env = os.environ | {"PYTHONPATH": folder}
        for name in names:
            command = [sys.executable, "-P", "-m", "ropewalk", "plugins", "show", name]
            fault = subprocess.run(command, env=env, capture_output=True, text=True, check=False)
            # Its own dependencies are not there yet.
            if (
                fault.returncode
                and "ModuleNotFoundError" not in fault.stderr
                and "is not installed" not in fault.stderr
            ):
                raise RopewalkError(f"{fault.stderr.strip().removeprefix('error: ')}\nnothing was installed")
    if not names:
        raise RopewalkError("that holds no plugin: it has no entry point in the group ropewalk")
    return names


def install(targets: Sequence[str], offline: bool) -> None:
    before = set(installed())
    beside = [f"--find-links={Path(each).absolute().parent}" for each in targets if each.endswith(".whl")]
    with tempfile.NamedTemporaryFile("w", suffix=".txt") as pins:
        if _LINK.exists():
            pins.writelines(f"{each.name}=={each.version}\n" for each in distributions(path=[str(_OWN)]))
            pins.flush()
        arguments = ["--constraint", pins.name, *beside, *["--no-index"] * offline, "--", *targets]
        names = _tried_out(arguments)
        _pip("install", "--quiet", "--upgrade", *arguments)
        if before.intersection(names):
            _pip("install", "--quiet", "--force-reinstall", "--no-deps", *arguments)  # The version may be the same.
    for name in names:
        Registry([name])
        step = "restart ropewalk" if name in before else f"add {name} to `plugins` in the configuration, and reload"
        click.echo(f"plugin {name} is installed; to use it, {step}")


def uninstall(name: str, config: Path) -> None:
    if name not in installed():
        raise RopewalkError(f"plugin {name} is not installed{did_you_mean(name, installed())}")
    package = installed()[name].dist
    if package is None or package.name == "ropewalk":
        raise RopewalkError(f"plugin {name} is part of ropewalk; to turn it off, take it out of `plugins`")
    if os.path.exists(config) and name in settings_of(load_document(config)).plugins:
        raise RopewalkError(f"{config} still enables {name}, and ropewalk would not start without it")
    _pip("uninstall", "--yes", package.name)
    click.echo(f"plugin {name} is gone")
