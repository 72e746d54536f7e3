"""Formats declare their wire layouts; this engine reads them a column at a time, and writes them."""
