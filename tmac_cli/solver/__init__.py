"""The iteration: kernels that see one slab or panel, and schemes that see small matrices."""
