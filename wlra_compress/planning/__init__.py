"""Which form for each site, by which method, and in what order."""
