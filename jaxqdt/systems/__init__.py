"""What collides: a Hamiltonian as a sum of terms, and the atoms, molecules and models that supply one."""
