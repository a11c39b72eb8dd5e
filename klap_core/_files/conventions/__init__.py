"""The ways in which variables make up a model."""
