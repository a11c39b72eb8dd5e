"""What the entry points return, and its pictures."""
