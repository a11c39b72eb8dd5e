"""The convex problem that is left once the poles are fixed, and its optimisers."""
