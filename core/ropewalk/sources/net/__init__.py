"""Connections for every plugin: listening, dialling, TLS and limits, on gevent."""
