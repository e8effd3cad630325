"""Potentials fitted to measurements."""
