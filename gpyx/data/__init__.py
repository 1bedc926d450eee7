"""A model's training data: reading and checking it, holding it in memory or on disk, and its units."""
