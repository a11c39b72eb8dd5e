"""The forms in which a model can be given. Each is validated and becomes a `Model`."""
