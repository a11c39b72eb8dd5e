"""Weights, options and results as the user sees them, and the plots."""
