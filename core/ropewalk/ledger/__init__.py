"""Where every record went: what the journal received, held against what each sink did with it."""
