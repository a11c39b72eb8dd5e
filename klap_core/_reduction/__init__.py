"""Free poles for a reduced model."""
