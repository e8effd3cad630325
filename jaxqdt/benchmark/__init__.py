"""Timings of the main jobs, beside MOLSCAT and FIELD or the coupled method."""
