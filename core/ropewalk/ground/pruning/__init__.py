"""Applies `keep` and `max_size` to folders of files."""
