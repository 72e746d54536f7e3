"""Installs ropewalk into this environment in one of four ways, and runs it. tox calls this outside the checkout."""

import subprocess
import sys
from importlib.metadata import distributions
from pathlib import Path

way, root = sys.argv[1], Path(sys.argv[2])
pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]


def ropewalk(*arguments):
    command = [Path(sys.executable).with_name("ropewalk"), *arguments]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


if earlier := [each.name for each in distributions() if each.name.startswith("ropewalk")]:
    subprocess.run([*pip, "uninstall", "--yes", *earlier], check=True)
if way == "git":
    targets = [f"git+{root.as_uri()}"]
elif way == "lowest":
    floors = subprocess.check_output([sys.executable, Path(__file__).with_name("declared.py")], text=True).split()
    print("lowest:", *floors, flush=True)
    # pytest comes in the same step, so that pip picks one that accepts our lowest pluggy.
    targets = ["--editable", f"{root}[all]", *floors, "pytest", "pytest-timeout"]
else:
    for part in ["."] if way == "wheel" else ["core", "plugins/ipdr", "plugins/sqlite"]:
        # By way of a source distribution, which shows that one to be complete too.
        subprocess.run([sys.executable, "-m", "build", "--quiet", "--outdir", "dist", root / part], check=True)
    targets = list(Path("dist").glob("*.whl"))
subprocess.run([*pip, "install", "--no-compile", *targets], check=True)

plugins = {line.split()[0] for line in ropewalk("plugins").splitlines()}
bundled = {path.parent.name for path in root.glob("plugins/*/setup.cfg")}
assert plugins == ({"ipdr", "sqlite"} if way == "parts" else bundled), plugins
shown = ropewalk("demo", "--dir", "demo")
assert "5,000  ipdr_docsis_samis_type_1" in shown and "rejects" not in shown, shown
print(f"{way}: the demo ran with {', '.join(sorted(plugins))}")
