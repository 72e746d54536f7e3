"""What travels through the collector: chunks of raw records, tables of rows, and their names and times."""
