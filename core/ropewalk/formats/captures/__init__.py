"""Captures: `files` finds the frames, `packets` the TCP segments in them, and `streams` puts those in order."""
