import pytest

from helpers.commands import ropewalk
from ropewalk.api import Namer, RopewalkError, safe_name
from ropewalk.config.model import Config

GOOD = """\
# Café
state_dir: state
plugins: [ipdr, sqlite]
journal: {max_size: 2GiB, keep: 1h30m}
sources:
  cmts:
    type: ipdr
    listen: "127.0.0.1:4737"
    ask_templates: true
    ipv6: bare
    max_connections: 10
sinks:
  db: {type: sqlite, path: records.db}
"""


def load(tmp_path, text):
    path = tmp_path / "ropewalk.yaml"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return Config.load(path)


def test_values_paths_and_defaults(tmp_path):
    config = load(tmp_path, GOOD)
    assert (config.settings.journal.max_size, config.settings.journal.keep) == (2 << 30, 5400)
    assert config.sinks["db"].options.path == tmp_path / "state/records.db"
    assert config.sources["cmts"].options.listen == ("127.0.0.1", 4737)
    assert config.sources["cmts"].options.keepalive == 60
    assert config.sources["cmts"].formats["ipdr"].ipv6 == "bare"


@pytest.mark.parametrize(
    "saved",
    [
        GOOD.encode("utf-8-sig"),
        GOOD.encode("utf-16"),
        GOOD.encode("utf-16-be"),
        GOOD.encode("latin-1"),
        GOOD.replace("\n", "\r\n"),
        GOOD.replace("\n", "\r"),
        GOOD.replace("    ", "\t\t").replace("  ", "\t"),
        GOOD.replace(": ", ":\t").replace("\n", " \t\n"),
        GOOD.replace("true", "Yes").replace("bare", "BARE").replace("type: ipdr", "type: IPDR"),
        GOOD.replace('"127.0.0.1:4737"', "4737"),
        GOOD.replace("10", "010"),
        GOOD.replace("[ipdr, sqlite]", "ipdr, SQLite"),
    ],
    ids=lambda saved: repr(saved[:12]),
)
def test_files_as_people_save_them(tmp_path, saved):
    assert load(tmp_path, saved).sources["cmts"].same_as(load(tmp_path, GOOD).sources["cmts"])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("listen:", "lisen:", ":8: sources.cmts.lisen: unknown key; did you mean listen?"),
        ("1h30m", "soon", ":4: journal.keep: 'soon' is not an age; write it like"),
        ("max_size", "maxsize", ":4: journal.maxsize: unknown key; did you mean max_size?"),
        (
            "bare",
            "short",
            ":10: sources.cmts.ipv6: it must be 'auto', 'prefixed', 'bare' or 'zero_length', not 'short'",
        ),
        ("[ipdr, sqlite]", "[sqlite]", ":7: sources.cmts.type: no enabled plugin has the source ipdr; add ipdr to"),
        ("[ipdr, sqlite]", "[ipdr, sqlit]", ":3: plugins: plugin sqlit is not installed; did you mean sqlite?"),
        ("4737", "99999", ":8: sources.cmts.listen: '127.0.0.1:99999' is not an address"),
        ("ipv6: bare", "listen: 1", ":10: listen is given twice; it is also at"),
        ("ipv6: bare", "allow: [10.0.0.0/33]", ":10: sources.cmts.allow: '10.0.0.0/33' is not a network"),
        ("ipv6: bare", "tls: {cert: none.pem}", ":10: sources.cmts.tls.cert: "),
        ("ipv6: bare", "tls: {}", ":6: sources.cmts: a listener with tls needs tls.cert"),
        ('"127.0.0.1:4737"', "[::1]:4737", ":8: not valid YAML"),
        ("records.db}", "journal.db}", "belongs to the journal"),
        ("  db:", "  ../db:", "a name is up to 63 letters"),
        ("keep: 1h30m", "keep: ", ":4: journal.keep: it has no value"),
    ],
)
def test_a_fault_names_file_line_key_and_fix(tmp_path, old, new, message):
    with pytest.raises(RopewalkError) as raised:
        load(tmp_path, GOOD.replace(old, new))
    assert message in str(raised.value)
    assert str(raised.value).startswith(str(tmp_path / "ropewalk.yaml"))


def test_conf_d_is_merged_in_order(tmp_path):
    (tmp_path / "conf.d").mkdir()
    (tmp_path / "conf.d/10-a.yaml").write_text("plugins: [jsonl]\nsinks:\n  out: {type: jsonl, path: a}\n")
    (tmp_path / "conf.d/20-b.yaml").write_text("sources:\nsinks:\n  out: {path: b}\n")
    (tmp_path / "conf.d/30-c.yaml.dpkg-old").write_text("nonsense")
    config = load(tmp_path, GOOD)
    assert (list(config.sinks), config.sinks["out"].options.path.name) == (["db", "out"], "b")
    (tmp_path / "conf.d/20-b.yaml").write_text("\nsinks:\n  out:\n    rol_age: 1\n")
    with pytest.raises(RopewalkError, match=r"20-b.yaml:4: sinks.out.rol_age: unknown key; did you mean roll_age"):
        load(tmp_path, GOOD)


def test_aliases_that_explode_are_refused(tmp_path):
    lines = ["a0: &a0 [x, x]", *(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]" for n in range(1, 12))]
    with pytest.raises(RopewalkError, match="aliases"):
        load(tmp_path, "\n".join(lines))


def test_secrets_come_from_files_and_the_environment(tmp_path, monkeypatch):
    (tmp_path / "secret").write_text("from a file\n")
    monkeypatch.setenv("WORD", "from the environment")
    for written, expected in {"{file: secret}": "from a file", "{env: WORD}": "from the environment"}.items():
        config = load(tmp_path, GOOD.replace("listen:", f"tls: {{password: {written}}}\n    connect:"))
        assert config.sources["cmts"].options.tls.password.get_secret_value() == expected


def test_check_imports_only_enabled_plugins_and_names_one_that_fails(tmp_path, extra_plugins):
    load(tmp_path, GOOD)
    path = tmp_path / "ropewalk.yaml"
    assert ropewalk("check", "-c", path, env=extra_plugins).returncode == 0
    path.write_text(GOOD.replace("sqlite]", "sqlite, broken]"))
    done = ropewalk("check", "-c", path, env=extra_plugins)
    assert done.returncode == 2
    assert (
        done.stderr
        == f"error: {path}:3: plugins: plugin broken failed to load: ImportError: no module named vendor_sdk\n"
    )


def test_names_from_the_wire_are_safe_and_distinct():
    namer = Namer(split_words=True)
    given = ["CmMacAddr", "cm_mac_addr", "Time", 'x"; DROP TABLE y', "größe", "grüße", "", "../a", "n" * 299, "n" * 298]
    names = [namer(each) for each in given]
    assert names[:4] == ["cm_mac_addr", "cm_mac_addr_2", "time_2", "x_drop_table_y"]
    assert len(set(names)) == len(names)
    assert all(safe_name(name) == name and len(name) <= 200 for name in names)


@pytest.mark.parametrize(
    ("words", "encoding", "warned"), [("Größe", "latin-1", 0), ("北京", "gbk", 1), ("Омск", "cp1251", 1)]
)
def test_another_encoding_is_not_taken_for_latin_1_in_silence(tmp_path, words, encoding, warned):
    (tmp_path / "ropewalk.yaml").write_bytes(GOOD.replace("Café", f"\n# {words}").encode(encoding))
    done = ropewalk("check", "-c", tmp_path / "ropewalk.yaml")
    assert (done.returncode, done.stderr.count("ropewalk.yaml:2: this is not UTF-8")) == (0, warned)
