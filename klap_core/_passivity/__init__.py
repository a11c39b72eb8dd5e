"""What passive means, whether a model is, by how much, and the storage function that shows it."""
