"""The checks that every kernel and model passes. A new one joins by subclassing a contract in its own test file."""
