"""The public functions with their options, and the steps that they go through."""
