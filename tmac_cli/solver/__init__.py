"""The iteration: kernels that see one slab or strip, and schemes that see small matrices."""
