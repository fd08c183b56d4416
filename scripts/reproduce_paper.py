"""Run the experiments of "Reweighted Solutions for Weighted Low Rank Approximation".

python scripts/reproduce_paper.py mnist fashion_mnist --out runs/paper
"""

import argparse
import json
import sys
from pathlib import Path

from paper import air, communication, fisher, mixture
from paper.setting import Setting
from result_tables import Tables, add_results_flag, as_text, save

from wlra_compress import Error
from wlra_compress.files import write_text

EXPERIMENTS = {
    "fisher": fisher.run,
    "mixture": mixture.run,
    "communication": communication.run,
    "air": air.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("datasets", nargs="*", help="names or .npz files (mnist fashion_mnist)")
    parser.add_argument("--data-dir", type=Path, help="read the data here, and download nothing")
    parser.add_argument("--out", type=Path, default=Path("runs/paper"), help="for tables and plots")
    parser.add_argument(
        "--only",
        nargs="+",
        choices=EXPERIMENTS,
        default=["fisher", "mixture", "communication"],
        help="the experiments to run (all but air)",
    )
    parser.add_argument("--quick", action="store_true", help="bundled digits, 3 ranks, 1 trial")
    parser.add_argument("--no-progress", action="store_true", help="draw no progress bars")
    add_results_flag(parser)
    args = parser.parse_args()

    setting = Setting(
        datasets=args.datasets or (["digits"] if args.quick else ["mnist", "fashion_mnist"]),
        data_dir=args.data_dir,
        out=args.out,
        ranks=(5, 10, 20) if args.quick else range(1, 21),
        trials=1 if args.quick else 5,
        progress=not args.no_progress,
    )
    tables: Tables = {}
    for name in args.only:
        tables |= EXPERIMENTS[name](setting)
    write_text(args.out / "tables.json", json.dumps(tables, indent=1))
    write_text(args.out / "tables.txt", as_text(tables))
    if args.results:
        save(tables, args.results)
    print(f"{as_text(tables)}\nTables and plots are in {args.out}.")


if __name__ == "__main__":
    try:
        main()
    except Error as error:
        sys.exit(str(error))
