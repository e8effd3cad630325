"""Radial grids and the solutions on them."""
