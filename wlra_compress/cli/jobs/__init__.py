"""One file for the work of each command. A job checks its input first, and returns an `Outcome`."""
