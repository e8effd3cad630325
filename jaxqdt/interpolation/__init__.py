"""Chebyshev interpolation. It knows no physics."""
