"""What the public functions return, and its plots."""
