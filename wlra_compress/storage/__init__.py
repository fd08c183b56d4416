"""The saved format: its manifest, its folder, and the architectures that it can rebuild."""
