"""From radial solutions to the R, K and S matrices."""
