"""Isotopes and their hyperfine states."""
