"""The shipped configuration, enabled as an operator would, and kept over upgrades."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from helpers.commands import ropewalk
from ropewalk.config.model import Config

ROOT = Path(__file__).parents[2]
BUNDLED = sorted(path.parent.name for path in ROOT.glob("plugins/*/setup.cfg"))


def as_instructed(text):
    return re.sub(r"(?m)^# ", "", text)


def as_an_editor_does(text):
    return re.sub(r"(?m)^( *)# ?", r"\1", text)


def with_optional_keys(text):
    return re.sub(r"(?m)^( *)# ", r"\1", as_instructed(text))


@pytest.fixture
def enabled(tmp_path):
    """Copies etc/, uncomments some of its files, and returns the main file."""
    etc = shutil.copytree(ROOT / "etc", tmp_path / "etc")
    for secret in ("console.token", "rnc01.password", "postgres.password"):
        (etc / secret).write_text("sixteen characters")

    def enable(names, uncomment=as_instructed):
        for name in names:
            text = uncomment((ROOT / f"etc/conf.d/{name}.yaml").read_text())
            (etc / f"conf.d/{name}.yaml").write_text(text.replace("/etc/ropewalk/", f"{etc}/"))
        return etc / "ropewalk.yaml"

    return enable


def assert_passes_check(path):
    done = ropewalk("check", "-c", path)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("plugin", BUNDLED)
def test_uncommenting_a_file_enables_its_plugin(enabled, plugin):
    before = Config.load(enabled([]))
    path = enabled([plugin])
    assert_passes_check(path)
    after = Config.load(path)
    assert plugin in after.registry.provided and after.settings != before.settings
    assert (ROOT / "plugins" / plugin / "README.md").exists()


def test_all_files_together_pass_and_delete_no_rows(enabled):
    path = enabled(BUNDLED)
    assert_passes_check(path)
    for file in path.parent.rglob("*.yaml"):
        assert not [sink for sink in yaml.safe_load(file.read_text()).get("sinks", {}).values() if "keep" in sink]


def test_the_optional_keys_pass_too(enabled):
    path = enabled(BUNDLED, with_optional_keys)
    for plugin, made_up in {"ebm": "made_up_sapc.xml", "gpeh": "made_up/RW1.xml"}.items():
        (path.parent / plugin).mkdir()
        shutil.copy(ROOT / f"plugins/{plugin}/ropewalk_{plugin}" / made_up, path.parent / plugin)
    assert_passes_check(path)
    assert yaml.safe_load((path.parent / "conf.d/sqlite.yaml").read_text())["sinks"]["db"]["keep"] == "30d"


@pytest.mark.parametrize("plugin", BUNDLED)
def test_a_file_is_off_as_shipped_and_an_editor_enables_the_same_keys(plugin):
    text = (ROOT / f"etc/conf.d/{plugin}.yaml").read_text()
    assert yaml.safe_load(text) is None
    assert yaml.safe_load(as_an_editor_does(text)) == yaml.safe_load(as_instructed(text))
    assert not [event for event in yaml.parse(with_optional_keys(text)) if getattr(event, "flow_style", False)]


def test_an_upgrade_renews_only_the_files_that_the_operator_left_alone(tmp_path):
    examples, etc = tmp_path / "examples", tmp_path / "etc"

    def ship(text, *names):
        (examples / "conf.d").mkdir(parents=True, exist_ok=True)
        for name in names:
            (examples / "conf.d" / name).write_text(text)
        command = [ROOT / "packaging/update-etc", examples, etc, tmp_path / "shipped"]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    assert ship("first", "untouched", "edited", "deleted", "set-aside") == ""
    folder = etc / "conf.d"
    (folder / "untouched").chmod(0o640)
    (folder / "edited").write_text("mine")
    (folder / "deleted").unlink()
    (folder / "set-aside").rename(folder / "set-aside.dpkg-backup")
    (folder / "taken").write_text("mine")

    said = ship("second", "untouched", "edited", "deleted", "set-aside", "taken", "new")
    assert re.findall(r"Kept your edited \S+/(\w+)\.", said) == ["edited", "taken"]
    assert ship("second") == ""
    found = {path.name: path.read_text() for path in folder.iterdir()}
    assert found == {"untouched": "second", "set-aside": "second", "new": "second", "edited": "mine", "taken": "mine"}
    assert (folder / "untouched").stat().st_mode & 0o777 == 0o640
