"""A circuit as Clifford layers and rotations, with its checks, faults and cones. Internal."""
