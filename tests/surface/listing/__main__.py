"""Prints the public surface of the ropewalk that this interpreter has: `python tests/surface/listing`.

The output is a JSON object with one entry on each line: a name, and the facts that programs may rely on.
This script must also run on earlier releases, so it reaches things through public names wherever there is one.
"""

import json
import tempfile
from pathlib import Path

import command_line
import configuration
import python_names
import running
import stored_tables

surface = {}
with tempfile.TemporaryDirectory() as scratch:
    folder = Path(scratch)
    for entries in (
        python_names.entries(),
        configuration.entries(folder),
        command_line.entries(),
        stored_tables.entries(folder),
        running.entries(folder),
    ):
        for name, facts in entries:
            surface.setdefault(name, {}).update(facts)

lines = (f"{json.dumps(name)}: {json.dumps(facts, sort_keys=True)}" for name, facts in sorted(surface.items()))
print("{\n" + ",\n".join(lines) + "\n}")
