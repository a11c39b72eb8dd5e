"""Models and independent references for the tests. Nothing here uses the library's numerics."""
