"""What all arithmetic builds on: planes, products, blocks, positions and random samples."""
