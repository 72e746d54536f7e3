"""The main process: it starts, reloads and stops the other parts, and answers `status`."""
