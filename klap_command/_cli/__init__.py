"""The `klap` command."""
