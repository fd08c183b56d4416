"""Time the matrix solvers against their peers, in turns and at equal loss.

python scripts/benchmark_solvers.py peers em
"""

import argparse
import json
import sys
from pathlib import Path

import torch
from result_tables import Tables, add_results_flag, as_text, save
from solver_speed import against_em, growth, peers, shapes
from solver_speed.problems import Benchmark

from wlra_compress import Error
from wlra_compress.errors import check_choice

PARTS = {"peers": peers.run, "shapes": shapes.run, "em": against_em.run, "growth": growth.run}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (all)")
    parser.add_argument("--device", type=torch.device, default="cpu", help="such as cuda (cpu)")
    parser.add_argument("--data-dir", type=Path, help="read the data here, and download nothing")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument("--json", action="store_true", help="print the tables as JSON")
    add_results_flag(parser)
    args = parser.parse_args()

    for part in args.parts:
        check_choice("part", part, PARTS)
    tables: Tables = {}
    for part in args.parts or PARTS:
        found = PARTS[part](Benchmark(args.device, args.data_dir, args.quick))
        tables |= found
        if args.results:
            save(found, args.results)
        if not args.json:
            print(as_text(found), flush=True)
    if args.json:
        print(json.dumps(tables))


if __name__ == "__main__":
    try:
        main()
    except Error as error:
        sys.exit(str(error))
