"""The occupancy map: what depth cameras have seen, as an obstacle, and OctoMap's encodings of it."""
