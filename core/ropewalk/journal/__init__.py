"""Raw chunks and checkpoints, durable before anything is acknowledged."""
