"""Running kernels on a device: batching, the store of compiled code, and the workarounds for XLA."""
