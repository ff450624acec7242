"""A stored beam on plain arrays: its equilibrium, its coupled-bunch modes, and what its history says of them."""
