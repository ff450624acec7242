"""What every other part may use: errors, units, messages, the cache and the ranks. It holds no physics."""
