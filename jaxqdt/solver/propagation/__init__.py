"""The radial solutions: outward to r_m, inward to r_m, and the Green's function between."""
