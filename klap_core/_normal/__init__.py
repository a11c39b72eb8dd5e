"""From the model as the user brings it to a real, stable, continuous-time one, by steps that map back."""
