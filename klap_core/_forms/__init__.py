"""The forms in which a model can be given. Each becomes a `Model`, which `parts` decomposes."""
