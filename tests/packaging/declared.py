"""The libraries that the setup.cfg files ask for. Run as a program, it prints each at its lowest declared version."""

from configparser import ConfigParser
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[2]


def requirements():
    """Those of the core and of every bundled plugin, with their extras."""
    found = []
    for path in [ROOT / "core/setup.cfg", *sorted(ROOT.glob("plugins/*/setup.cfg"))]:
        cfg = ConfigParser()
        cfg.read(path, encoding="utf-8")
        extras = cfg["options.extras_require"].values() if cfg.has_section("options.extras_require") else []
        lines = "\n".join([cfg["options"]["install_requires"], *extras]).splitlines()
        found += [Requirement(line) for line in lines if line and not line.startswith("ropewalk-")]
    return found


def lowest():
    """Exact versions, so that pip fails if a declared one does not exist or conflicts with another."""
    floors = {
        (each.name, bound.version) for each in requirements() for bound in each.specifier if bound.operator == ">="
    }
    if unbounded := {each.name for each in requirements()} - {name for name, _ in floors}:
        raise ValueError(f"no setup.cfg gives a lowest version (>=) for {', '.join(sorted(unbounded))}")
    return sorted(f"{name}=={version}" for name, version in floors)


if __name__ == "__main__":
    print("\n".join(lowest()))
