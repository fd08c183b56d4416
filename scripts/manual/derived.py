"""The tables of the manual that join or rearrange those of the benchmarks."""

from byte_budgets.benchmark import DENSE
from byte_budgets.compression import CURVES, DEFAULTS, ENTROPY
from byte_budgets.peers import PEERS
from byte_budgets.results import TITLES
from model_speed import products
from model_speed.cache import SHRINK
from result_tables import BYTES, Row, Table, Tables, by

USABLE = {"accuracy": 0.95, "perplexity": 1.25}
"""A setting counts while its quality is within this multiple of the dense model's."""
PAPER = {
    "mnist": {
        "svd_w": (0.773, 0.761, 0.825),
        "em": (0.734, 0.725, 0.791),
        "adam": (0.754, 0.731, 0.805),
        "greedy": (0.931, 0.818, 0.834),
        "sample": (1.517, 1.224, 1.066),
    },
    "fashion_mnist": {
        "svd_w": (0.880, 0.884, 0.922),
        "em": (0.801, 0.820, 0.870),
        "adam": (0.860, 0.864, 0.894),
        "greedy": (0.980, 0.930, 0.926),
        "sample": (1.396, 1.182, 1.080),
    },
}
"""Woodruff and Yasuda's losses over that of plain SVD, at ranks 20, 10 and 5."""


def added_to(tables: Tables) -> Tables:
    scored = by("model", [r for r in tables[BYTES] if r["split"] == "test" and "quality" in r])
    models = {name: by("contender", scored[name]) for name in TITLES if name in scored}
    return tables | {
        "headline": [*_in_torch(tables), _in_llama_cpp(tables["GGUF"])],
        "curves": [_curves(name, models[name], (DEFAULTS, ENTROPY)) for name in _swept(models)],
        "peers": [_smallest_usable(n, models[n]) for n in models if models[n].keys() & PEERS],
        "ablations": [_curves(n, models[n], CURVES) for n in models if CURVES[0] in models[n]],
        "compressing": [row for rows in models.values() if (row := _headline_run(rows))],
        "entropy-coded": [_smallest_coded(models[name]) for name in _swept(models)],
        "one layer": _one_layer(tables),
        "beside the paper": _beside_the_paper(tables),
        "solver peers": _solver_peers(tables),
        "holes": _holes(tables),
    }


def _swept(models: dict[str, Tables]) -> list[str]:
    return [name for name, contenders in models.items() if ENTROPY in contenders]


def _by_size(contenders: Tables, name: str) -> Table:
    return sorted(contenders.get(name, []), key=lambda row: row["times_smaller"])


def _headline_run(contenders: Tables) -> Row | None:
    runs = contenders.get(DEFAULTS, [])
    return next((row for row in runs if row["setting"] == f"shrink={SHRINK}"), None)


def _in_torch(tables: Tables) -> Table:
    rows, starts = [], by("model", tables["startup"])
    for row in tables["loaded"]:
        if row["model"] in starts:
            quality = f"{row['metric']} {row['dense']:.1f} → {row['quality']:.1f}"
            rows.append(
                row
                | starts[row["model"]][0]
                | {"small bytes": row["bytes"], "speed": row["one over dense"]}
                | {
                    "quality": f"cosine {row['quality']:.3f}"
                    if row["metric"] == "cosine"
                    else quality
                }
            )
    return rows


def _in_llama_cpp(files: Table) -> Row:
    presets = by("preset", by("model", files)["smollm2"])
    (dense,), (small,) = presets["F16"], by("by", presets["Q4_0"])["wlra gguf"]
    row: Row = {"model": f"{TITLES['smollm2']}, in llama.cpp"}
    for way, file in (("dense", dense), ("small", small)):
        row |= {f"{way} bytes": file["bytes"], f"{way} memory": file["memory"]}
    row["speed"] = small["tokens a second"] / dense["tokens a second"]
    return row | {"quality": f"perplexity {dense['perplexity']:.1f} → {small['perplexity']:.1f}"}


def _short(number: float) -> str:
    """Two significant digits, with no exponent."""
    return f"{float(f'{number:.2g}'):g}"


def _points(rows: Table) -> str:
    return ", ".join(f"{row['quality']:.1f} at {_short(row['times_smaller'])}x" for row in rows)


def _dense(name: str, contenders: Tables) -> Row:
    return {"model": name, "dense": contenders[DENSE][0]["quality"]}


def _curves(name: str, contenders: Tables, shown: tuple[str, ...]) -> Row:
    return _dense(name, contenders) | {each: _points(_by_size(contenders, each)) for each in shown}


def _smallest_usable(name: str, contenders: Tables) -> Row:
    (dense,), row = contenders[DENSE], _dense(name, contenders)
    limit = USABLE[dense["metric"]] * dense["quality"]
    sign = 1 if dense["metric"] == "accuracy" else -1
    for peer in PEERS:
        usable = [r for r in _by_size(contenders, peer) if sign * r["quality"] >= sign * limit]
        # A format string reads a dot as an attribute.
        row[peer.replace(".", "_")] = _points(usable[-1:])
    return row


def _smallest_coded(contenders: Tables) -> Row:
    dense = {f"dense {key}": value for key, value in contenders[DENSE][0].items()}
    return dense | _by_size(contenders, ENTROPY)[-1]


def _one_layer(tables: Tables) -> Table:
    many = by("bits", tables[products.MANY_ROWS])
    return [
        row | {f"{each['rows']} rows": each["as loaded"] for each in many[row["bits"]]}
        for row in tables[products.ONE_ROW]
    ]


def _beside_the_paper(tables: Tables) -> Table:
    rows: dict[str, Row] = {}
    for data, published in PAPER.items():
        for found in tables[f"Solvers on {data}"]:
            row = rows.setdefault(method := found["method"], {"method": method})
            for index, rank in enumerate((20, 10, 5)):
                theirs = f" ({published[method][index]:.3f})" if method in published else ""
                row[f"{data} {rank}"] = f"{found[f'loss / svd, rank {rank}']:.3f}{theirs}"
            row[f"{data} ms"] = found["ms, rank 20"]
    return [*rows.values()]


def _solver_peers(tables: Tables) -> Table:
    """Each library's time is that of its faster setting."""
    rows, prefix = [], "svd_w at rank 20 on "
    for title in (title for title in tables if title.startswith(prefix)):
        slowest_first = sorted(tables[title], key=lambda row: -row["ms"])
        ratios = {r["solver"].split(",")[0].split(".")[-1]: r["time / ours"] for r in slowest_first}
        rows.append({"matrix": title.removeprefix(prefix), "ms": tables[title][0]["ms"]} | ratios)
    return rows


def _holes(tables: Tables) -> Table:
    def cell(row: Row) -> str:
        error = row.get("RMS")
        return "fails" if error is None else f"{error:.5g}, {_short(row['seconds'])} s"

    parts = {"": "Weighted error on the known entries", ", held out": "On held-out entries"}
    return [
        {"matrix": matrix + suffix} | {row["contender"]: cell(row) for row in rows}
        for suffix, title in parts.items()
        for matrix, rows in by("matrix", tables[title]).items()
    ]
