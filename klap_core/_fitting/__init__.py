"""Free poles for a fit."""
