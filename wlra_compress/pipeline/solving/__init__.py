"""Each method's weighted problem for a site, and the solves in call order."""
