"""All six formats at once, under faults, with a judge outside the daemon."""
