"""From the radial solutions to the R, K and S matrices."""
