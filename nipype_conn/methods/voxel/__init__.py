"""The voxel-level connectome: cheapest paths between all voxels of a tensor graph."""
