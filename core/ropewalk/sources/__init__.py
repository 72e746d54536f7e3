"""From peers and files to the journal. A source plugin subclasses what `base.py` has."""
