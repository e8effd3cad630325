"""Singlet and triplet curves, and the files that hold them."""
