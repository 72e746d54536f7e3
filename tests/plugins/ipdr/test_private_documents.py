"""The `ipdr-document` sink with fields that are hashed or dropped."""

import hmac

import pytest

from helpers.commands import ropewalk
from helpers.ipdr_wire import ULONG, Wire
from ropewalk.testing import decode_bytes

KEY = "sixteen characters"
HASHED = ("identities=hash", f"hash_key={KEY}")


def token(text):
    return hmac.new(KEY.encode(), text.encode(), "sha256").hexdigest()[:32]


def rewritten(tmp_path, data, suffix, settings):
    """The fields of the one record, as read from the document that was written."""
    (tmp_path / "in").write_bytes(data)
    options = [word for each in settings for word in ("-s", each)]
    done = ropewalk("decode", "ipdr", "in", "--to", "ipdr-document", "--out", f"out.{suffix}", *options, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    (row,) = decode_bytes("ipdr", (tmp_path / f"out.{suffix}").read_bytes())["ipdr_usage"]
    own = ("time", "source", "record_id", "exporter", "ipdr_session", "ipdr_document", "sequence")
    return {name: value for name, value in row.items() if name not in own}


@pytest.mark.parametrize(("suffix", "octets"), [("xdr", 9), ("xml", "9")])
def test_a_hash_is_a_string_and_a_dropped_field_is_absent(tmp_path, suffix, octets):
    wire, fields = Wire(), [("modem", 0x723), ("host", 0x322), ("teid", ULONG), ("packets", ULONG), ("octets", ULONG)]
    record = bytes.fromhex("000000005e00530a c0000207") + b"".join(each.to_bytes(8) for each in (7, 8, 9))
    data = wire.connect() + wire.templates(fields) + wire.start() + wire.data(0, record)
    assert rewritten(tmp_path, data, suffix, [*HASHED, "drop_columns=packets"]) == {
        "modem": token("mac:00005e00530a"),
        "host": token("address:192.0.2.7"),
        "teid": token("temporary:7"),
        "octets": octets,
    }


def test_lists_and_structures(tmp_path):
    data = b"""<IPDRDoc><IPDR type="Usage"><imsi>1</imsi><imsi>2</imsi><at><latitude>5</latitude></at>
        <leg><url>a</url><msisdn>3</msisdn><n>x</n></leg><leg><url>b</url><msisdn>4</msisdn><n>y</n></leg>
        </IPDR></IPDRDoc>"""
    assert rewritten(tmp_path, data, "xdr", HASHED) == {
        "imsi": [token("imsi:1"), token("imsi:2")],
        "leg": [{"msisdn": token("msisdn:3"), "n": "x"}, {"msisdn": token("msisdn:4"), "n": "y"}],
    }
