"""A collector for telecom measurement and usage records. Plugins import `ropewalk.api`."""

__version__ = "0.2.0"
