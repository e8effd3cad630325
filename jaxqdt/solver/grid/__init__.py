"""The radii at which a Hamiltonian is sampled."""
