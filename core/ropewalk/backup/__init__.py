"""Copies a collector's configuration and state while it runs, and puts such a copy back."""
