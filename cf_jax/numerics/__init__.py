"""Small solves, sampling, batching and sharding: speed, and no radio."""
