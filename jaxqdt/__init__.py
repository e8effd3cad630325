"""Ultracold collisions by multichannel quantum defect theory, in JAX."""

__version__ = "0.1.0"
