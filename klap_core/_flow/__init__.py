"""The two public functions, step by step."""
