"""Each weight with its own factor, the floors under them, and the coordinates that make them Euclidean."""
