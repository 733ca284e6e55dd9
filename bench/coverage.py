"""The coverage study of the manual at its full size: 500 replicates of 200 bootstrap draws, for both lead models.

Run as `python -m bench.coverage`. Each study runs as lanes, in float32, and is timed with its compilation.
"""

import argparse
import time
from pathlib import Path

from bench import harness

PAGE = harness.ROOT / "docs" / "coverage.md"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--path", type=Path, help="a folder for the rows, which several processes can share")
    arguments = parser.parse_args()
    harness.start(cores=2, x64=False)
    from jaxem import study

    # The experiments are the manual's own, so that its table describes the code beside it.
    page = {"__name__": "__main__"}
    exec(PAGE.read_text(encoding="utf-8").split("```python")[1].split("```")[0], page)
    for name in ("regression", "archetypes"):
        began = time.perf_counter()
        used = time.process_time()
        path = arguments.path and arguments.path / name
        table = study.run(page[name], n_replicates=arguments.replicates, traceable=True, path=path)
        print(
            f"{name}: {time.perf_counter() - began:.0f} s, {time.process_time() - used:.0f} s of processor time"
        )
        print(study.summarize(table).to_string(index=False), flush=True)


if __name__ == "__main__":
    main()
