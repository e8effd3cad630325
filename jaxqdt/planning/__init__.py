"""Every decision, made on the host from plain numbers: radii, grids, patches and brackets."""
