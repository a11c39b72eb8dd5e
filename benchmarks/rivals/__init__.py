"""The rivals in the KLAP paper, written for the comparison alone. They share no code with the library."""
