"""Linear algebra and frequency responses. This layer knows nothing of passivity, and alone calls slycot."""
