"""Compress an MLP that someone else trained. This is `wlra compress`, with the same flags.

python scripts/compress_mlp.py mlp.pt --data mnist --rank 10 --tune-epochs 1
"""

import sys

from wlra_compress.cli import main

if __name__ == "__main__":
    main(["compress", *sys.argv[1:]])
