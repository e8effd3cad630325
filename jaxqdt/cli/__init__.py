"""The command line. Nothing here imports JAX before the arguments have been read."""
