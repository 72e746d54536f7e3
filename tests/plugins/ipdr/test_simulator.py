"""The simulator behaves as a CMTS does."""

import socket
import threading
from collections import defaultdict
from contextlib import suppress

from helpers.commands import ropewalk
from helpers.ipdr_wire import Peer, Wire, message
from ropewalk.api import note_of
from ropewalk.testing import decode_bytes
from ropewalk_ipdr.layout import Quirks, table_of
from ropewalk_ipdr.samis import SAMIS

COUNTERS = ("service_octets_passed", "service_pkts_passed", "service_sla_drop_pkts", "service_time_active")


def test_counters_only_rise_within_a_flow_and_both_measures_of_its_age_agree(tmp_path):
    ropewalk("simulate", "ipdr", "--out", tmp_path / "a", "--records", 4500, "--subscribers", 7, "--sessions", 2)
    flows = defaultdict(list)
    for row in decode_bytes("ipdr", (tmp_path / "a").read_bytes())["ipdr_docsis_samis_type_1"]:
        flows[row["cm_mac_addr"], row["service_identifier"], row["service_time_created"]].append(row)
        assert (row["cmts_sys_up_time"] - row["service_time_created"]) // 100 == row["service_time_active"]
    assert len(flows) == 14
    for rows in flows.values():
        rows.sort(key=lambda row: row["sequence"])
        for counter in COUNTERS:
            assert (values := [row[counter] for row in rows]) == sorted(values)
        assert rows[0]["service_octets_passed"] < rows[-1]["service_octets_passed"]


def test_a_modems_mac_and_addresses_are_marked_as_identities():
    marks = {each.name: note_of(each, "identity") for each in table_of(SAMIS, Quirks()).schema}
    names = ("cm_mac_addr", "cm_ipv4_addr", "cm_ipv6_addr", "cm_ipv6_link_local_addr")
    assert [marks[name] for name in names] == ["mac", "address", "address", "address"]


def test_it_gives_up_on_a_collector_that_takes_records_and_acknowledges_none():
    def collect():
        with suppress(OSError):
            while True:
                with Peer(server.accept()[0]) as peer, suppress(ConnectionError):
                    peer.send(Wire().response() + message(0x01, session=1) + message(0x13, session=1))
                    peer.rest()

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=collect, daemon=True).start()
        port = server.getsockname()[1]
        done = ropewalk("simulate", "ipdr", "--connect", port, "--records", 5, "--ack-time", 1, "--timeout", 2)
        server.shutdown(socket.SHUT_RDWR)
    assert done.returncode
    assert "only 0 of 5 records were acknowledged" in done.stderr
