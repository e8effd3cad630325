"""Names that are on their way to `controls`."""

KAPPA_TOLERANCE = 1e-4
