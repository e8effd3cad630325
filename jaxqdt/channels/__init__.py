"""Coupled-channel problems: alkali pairs and users' own models."""
