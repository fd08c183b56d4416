"""Which layers, by which method, at what rank."""
