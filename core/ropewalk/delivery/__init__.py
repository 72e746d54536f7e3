"""From the journal to each sink: a worker process, its cursor, its held rejects, and its supervisor."""
