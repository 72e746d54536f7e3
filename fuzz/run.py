"""Fuzzes the parsers with atheris, one after another, and prints the runs and findings of each.

The input of each finding is kept in the folder `--findings`. `--replay FILE TARGET` runs one again.
"""

import argparse
import logging
import os
import re
import subprocess
import sys
import tempfile
import time
import traceback
from hashlib import sha256
from pathlib import Path
from random import Random

ROOT = Path(__file__).parent.parent
LIMITS = ["-timeout=10", "-rss_limit_mb=1024", "-malloc_limit_mb=256", "-max_len=16384", "-len_control=0"]
GRACE = 120
"""Seconds for a target to start and to stop."""


def signature(error):
    """What two inputs share if they show the same fault."""
    place = traceback.extract_tb(error.__traceback__)[-1]
    text = re.sub(r"\d+", "N", str(error))[:70] if type(error).__name__ == "Crash" else ""
    return f"{type(error).__name__} {place.filename}:{place.lineno} {text}"


def fuzz(name, findings, flags):
    """In the subprocess. It goes on after an exception, so that one fault does not hide the next."""
    import atheris

    ours = ["ropewalk", *(each.name for each in ROOT.glob("plugins/*/ropewalk_*") if each.name.isidentifier())]
    logging.disable()
    seen = set()
    with atheris.instrument_imports(include=ours, enable_loader_override=False):
        from targets import TARGETS, mutated_in_place, mutated_xml

        function, _ = TARGETS[name]
        # Plugins load on first use, and must do so here to be instrumented.
        for seed in Path(flags[-1]).iterdir():
            function(seed.read_bytes())

    def one(data):
        try:
            function(data)
        except Exception as error:
            if (fault := signature(error)) not in seen:
                seen.add(fault)
                path = findings / f"{name}-{sha256(fault.encode()).hexdigest()[:8]}"
                path.write_bytes(data)
                print(f"finding: {path}: {ascii(error)[:200]}", file=sys.stderr, flush=True)

    def mutate(data, largest, seed):
        random = Random(seed)
        own, share = (mutated_xml, 0.95) if name.endswith("-xml") else (mutated_in_place, 0.5)
        return own(data, random)[:largest] if random.random() < share else atheris.Mutate(data, largest)

    atheris.Setup([sys.argv[0], *flags], one, custom_mutator=mutate)
    atheris.Fuzz()


def run(name, seeds, seconds, findings):
    """Prints a target's line and its findings, and returns whether it had none."""
    with tempfile.TemporaryDirectory() as folder:
        corpus = Path(folder, "corpus")
        corpus.mkdir()
        for number, seed in enumerate(seeds):
            (corpus / f"seed-{number}").write_bytes(seed)
        flags = [*LIMITS, f"-max_total_time={seconds}", "-print_final_stats=1", f"-artifact_prefix={findings}/{name}-"]
        command = [sys.executable, __file__, "--fuzz", name, findings, *flags, corpus]
        # libFuzzer exits without Python's cleaning up, so the target's scratch files go in this folder too.
        env = os.environ | {"TMPDIR": folder, "OPENBLAS_NUM_THREADS": "1"}
        began = time.monotonic()
        try:
            done = subprocess.run(command, env=env, capture_output=True, timeout=seconds + GRACE)
            output, failed = done.stderr, done.returncode != 0
        except subprocess.TimeoutExpired as error:
            output, failed = (error.stderr or b"") + b"\nit did not stop by itself", True
    text = re.sub(r"(?m)^(INFO:|WARNING: Failed to find function).*\n", "", output.decode(errors="replace"))
    found = re.findall(r"(?m)^finding: (.*)", text) + [text[-3000:]] * failed
    runs = (re.findall(r"number_of_executed_units: (\d+)", text) or [0])[-1]
    edges = (re.findall(r" cov: (\d+)", text) or [0])[-1]
    spent = (re.findall(r"runs in (\d+) second", text) or [round(time.monotonic() - began)])[-1]
    print(f"{name:<15}{runs:>10}{spent:>9}{edges:>7}{len(found):>10}", *found, sep="\n  ", flush=True)
    return not found


def main():
    from targets import TARGETS

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"Default: all of {', '.join(TARGETS)}.")
    parser.add_argument("--seconds", type=int, default=20, help="For each target. Default: 20.")
    parser.add_argument("--findings", type=Path, default=ROOT / "build/fuzz", help="Default: build/fuzz.")
    parser.add_argument("--replay", type=Path, metavar="FILE", help="Give the targets this input, and do not fuzz.")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.targets if name not in TARGETS]:
        parser.error(f"there is no target {unknown[0]}; there are {', '.join(TARGETS)}")
    if arguments.seconds < 1:
        parser.error("--seconds must be at least 1")  # To libFuzzer, 0 means for ever.
    names = arguments.targets or list(TARGETS)
    if arguments.replay:
        logging.basicConfig(level=logging.DEBUG)  # Shows where a decoder raised.
        for name in names:
            TARGETS[name][0](arguments.replay.read_bytes())
        return 0
    arguments.findings.mkdir(parents=True, exist_ok=True)
    print(f"{'target':<15}{'runs':>10}{'seconds':>9}{'edges':>7}{'findings':>10}", flush=True)
    clean = [run(name, TARGETS[name][1](), arguments.seconds, arguments.findings) for name in names]
    return 0 if all(clean) else 1


if __name__ == "__main__":
    if sys.argv[1:2] == ["--fuzz"]:
        fuzz(sys.argv[2], Path(sys.argv[3]), sys.argv[4:])
    else:
        sys.exit(main())
