"""Resonances, levels and zeros: finding them, and following them as the parameters move."""
