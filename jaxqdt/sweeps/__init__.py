"""Many fields and energies from few propagations."""
