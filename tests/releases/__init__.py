"""What earlier releases stored, and tests that today's code carries on from it. See docs/releasing.md."""
