"""The most accurate passive model of a given order: its starts, its parameters and their descent."""
