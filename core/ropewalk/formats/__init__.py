"""From bytes to rows. A format plugin subclasses what `base.py` has."""
