"""What the adapters need beyond the public functions, so that they hold no numerics themselves."""
