"""The nodes that send records: who they are, when each was last heard, and what they have lost."""
