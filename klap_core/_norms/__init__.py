"""How the distance between two models is measured."""
