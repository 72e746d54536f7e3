"""A few records of every format, in files."""

from helpers.commands import ropewalk
from ropewalk_ebm.simulate import MADE_UP as EBM_DEFINITION

FORMATS = {
    "dxt-tickets": (["--records", 20], ["-o", "version=1"]),
    "dxt-events": (["--records", 20], []),
    "ebm": (["--records", 20], ["-o", f"definitions={EBM_DEFINITION}"]),
    "gpeh": (["--calls", 5], ["-o", "l3=true"]),
    "ue-trace": (["--traced", 1], []),
    "ipdr": (["--records", 5, "--mobile-records", 5], []),
}
"""The flags of `simulate`, and those of `decode`."""


def decode_command(format, out, *flags):
    """Simulates into `out`, and returns the command that decodes it."""
    amount, options = FORMATS[format]
    made = ropewalk("simulate", format, "--out", out, *amount, *flags)
    assert made.returncode == 0, made.stderr
    files = sorted(path for path in out.iterdir() if path.is_file()) if out.is_dir() else [out]
    definitions = ["-o", f"definitions={out}/definitions"] if (out / "definitions").is_dir() else []
    return ["decode", format, *files, *options, *definitions]
