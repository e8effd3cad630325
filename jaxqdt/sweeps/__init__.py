"""Many points at once: batching, interpolation and root finding."""
