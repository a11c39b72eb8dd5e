"""The optimisers. Each reports its steps on the same least-distance problem."""
