"""From the journal to one sink: the worker process, its cursor and its held rejects."""
