"""Validated inputs in one frame, and the voxel lattice. Private."""
