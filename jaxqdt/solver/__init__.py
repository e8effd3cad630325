"""From a Hamiltonian to R, K and S at one field and energy: the grid, then propagation, then matching."""
