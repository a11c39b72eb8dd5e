"""What a file's variables mean: the conventions by which they make up a model, and the search for it."""
