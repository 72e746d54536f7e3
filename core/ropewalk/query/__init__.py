"""Reads what the sinks have stored."""
