"""What knows nothing of records: errors, time, logs, options, and the basics of files on disk."""
