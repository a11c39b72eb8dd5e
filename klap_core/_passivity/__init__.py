"""What passive means, whether a stable model is, and the storage function that shows it."""
