"""One module for each file format. What the variables mean is decided in `_variables` alone."""
