"""A model as a stable part, lossless terms and unstable terms, by steps that map back: method (30)."""
