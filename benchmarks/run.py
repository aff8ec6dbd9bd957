"""Measure everything in docs/benchmarks.md: python benchmarks/run.py [PART ...]

Each part runs in a process of its own, one at a time, so that its peak memory is its own. Needs a Unix.
"""

import argparse
import json
import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

PARTS = {  # in the order they run; the first needs the empty cache that a run starts with
    "compile_first": ("engine", "compilation"),
    "compile_again": ("engine", "compilation"),
    "textbook": ("baselines", "textbook"),
    "fit_1": ("engine", "fit", 1),
    "fit_2": ("engine", "fit", 2),
    "fit_3": ("engine", "fit", 3),
    "ml": ("engine", "fit", 1, "ml"),
    "gradient": ("engine", "gradient", 1),
    "gradient_tenfold": ("engine", "gradient", 10),
    "eight_equations": ("engine", "eight_equations"),
    "expand": ("tools", "expand"),
    "simulate": ("tools", "simulate"),
    "durations": ("tools", "durations"),
    "projection": ("tools", "projection"),
    "brms": ("baselines", "brms"),
    "fit_tenfold": ("engine", "fit", 1, "nuts", 10),
}
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def measure(part: str) -> dict[str, Any]:
    module, function, *arguments = PARTS[part]
    figures = getattr(import_module(str(module)), str(function))(*arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {**figures, "peak_gb": peak / 1e9}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"default: all of {', '.join(PARTS)}")
    parser.add_argument("--out", type=Path, default=Path("out/benchmark.json"))
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        print("\n" + json.dumps(measure(arguments.child)), flush=True)
        return
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no part called {', '.join(unknown)}")

    chosen = [part for part in PARTS if part in arguments.parts or not arguments.parts]
    found: dict[str, Any] = {
        "machine": {"platform": platform.platform(), "cores": os.cpu_count()}
        | {name: version(name) for name in ("multiproc", "pymc", "nutpie", "numba")}
    }
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as cache:
        empty = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        environment = os.environ | ONE_THREAD | (empty if "compile_first" in chosen else {})
        for part in chosen:
            command = [sys.executable, __file__, "--child", part]
            printed = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
            figures = found[part] = json.loads(printed.stdout.splitlines()[-1])
            if "textbook" in found and "seconds" in figures:
                figures["G"] = figures["seconds"] / found["textbook"]["gradient_seconds"]
            shown = (f"{k} {v:.4g}" if isinstance(v, float) else f"{k} {v}" for k, v in figures.items())
            print(f"{time.strftime('%X')} {part}: {', '.join(shown)}", flush=True)
            arguments.out.write_text(json.dumps(found, indent=2) + "\n")


if __name__ == "__main__":
    main()
