"""One run of the soak: faults under traffic, and then the verdict."""

import random
import time
from collections import Counter
from dataclasses import dataclass, field
from itertools import islice

from soak import crowd
from soak.box import PATIENCE, patiently
from soak.faults import RESTARTS, Faults, kinds
from soak.judge import verdict
from soak.site import Site

_WEIGHTS = dict.fromkeys(RESTARTS, 1) | {"power_cut": 2, "kill_worker": 3, "sink_hung": 3}
"""Each of these starts processes. The other kinds cost little, and weigh 6."""


@dataclass
class Result:
    faults: Counter = field(default_factory=Counter)
    rows: Counter = field(default_factory=Counter)
    silence: float | None = None
    """The longest wait for a keep-alive, if a crowd of exporters came."""


def _order(names, chance):
    """First every kind comes once. From then on, those that take little processor time come more often."""
    yield from chance.sample(names, len(names))
    deck = [name for name in names for _ in range(_WEIGHTS.get(name, 6))]
    while True:
        yield from chance.sample(deck, len(deck))


def _inflict(site, count, seed, brief):
    chance, done = random.Random(seed), Counter()
    faults, order = Faults(site, chance, brief), _order(kinds(bool(site.disks)), random.Random(seed))
    with (site.folder / "faults.log").open("w", buffering=1) as log:
        for number, name in enumerate(islice(order, count), 1):
            site.peers.pace.grant(1)
            # Most faults strike while that beat's records are on their way to the sinks.
            time.sleep(chance.uniform(0, 0.3))
            offset = (site.folder / "daemon.log").stat().st_size
            print(f"{number} {time.strftime('%T')} {name}, at byte {offset} of daemon.log", file=log)
            getattr(faults, name)()
            done[name] += 1
            # Some strike while the daemon is still recovering from the last.
            if (name in RESTARTS) if brief else (chance.random() < 0.75):
                site.recover()
    return done


def _wind_down(site):
    """Waits until all that was sent has gone through, and returns what the daemon itself shows to be wrong."""
    box, peers = site.box, site.peers
    peers.pace.grant(2)
    site.recover(PATIENCE)
    peers.end()
    names = {path.name for path in peers.to_node.sent + peers.to_inbox.sent}

    def untaken():
        rows = box.query("SELECT name FROM files WHERE status <> 'failed'", path=site.database)
        return sorted(names - {row["name"].rpartition("/")[2] for row in rows})

    patiently(lambda: not untaken(), lambda: f"these files are not stored: {untaken()[:5]}, and {box.summary()}")
    status = box.settle(timeout=PATIENCE)
    lines = [f"sink {name} missed {sink['missed']} records" for name, sink in status["sinks"].items() if sink["missed"]]
    if code := box.stop():
        lines.append(f"the daemon stopped with status {code}")
    if (at := box.log.find("unexpected failure")) >= 0:
        lines.append(box.log[at : at + 3000])
    return lines


def soak(folder, count, seed, postgres, disks=False, connections=0, brief=False):
    """Raises if anything is wrong, and says what. `disks` adds the power cuts, and `brief` makes each fault short."""
    with Site(folder, seed, postgres, 128 + count if disks else None) as site:
        site.start()
        result = Result(_inflict(site, count, seed, brief))
        if connections:
            result.silence = crowd.longest_silence(site.ports["cmts"], connections)
        shown = _wind_down(site)
        found, rows = verdict(site)
        if shown or found:
            raise AssertionError("\n".join(shown + found))
        result.rows.update(rows)
        return result
