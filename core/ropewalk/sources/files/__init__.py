"""From whole files to the journal, for the sources that collect files."""
