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

from ropewalk.errors import RopewalkError
from ropewalk.registry import Registry, did_you_mean, installed, look_again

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


def install(targets: Sequence[str], offline: bool) -> int:
    before = {name: entry.dist and entry.dist.version for name, entry in installed().items()}
    beside = [f"--find-links={Path(each).absolute().parent}" for each in targets if each.endswith(".whl")]
    with tempfile.NamedTemporaryFile("w", suffix=".txt") as pins:
        if _LINK.exists():
            pins.writelines(f"{each.name}=={each.version}\n" for each in distributions(path=[str(_OWN)]))
            pins.flush()
        _pip("install", "--upgrade", "--constraint", pins.name, *beside, *["--no-index"] * offline, "--", *targets)
    changed = [name for name, entry in installed().items() if before.get(name) != (entry.dist and entry.dist.version)]
    for name in changed:
        Registry([name])
        step = "restart ropewalk" if name in before else f"add {name} to `plugins` in the configuration, and reload"
        click.echo(f"plugin {name} is installed; to use it, {step}")
    if not changed:
        click.echo("no plugin is new or has a new version", err=True)
    return 0 if changed else 1


def uninstall(name: str) -> None:
    if name not in installed():
        raise RopewalkError(f"plugin {name} is not installed{did_you_mean(name, installed())}")
    package = installed()[name].dist
    if package is None or package.name == "ropewalk":
        raise RopewalkError(f"plugin {name} is part of ropewalk; to turn it off, take it out of `plugins`")
    _pip("uninstall", "--yes", package.name)
    click.echo(f"plugin {name} is gone; take it out of `plugins` before the next reload")
