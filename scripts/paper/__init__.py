"""The experiments of the paper, one file each. `reproduce_paper.py` runs them."""
