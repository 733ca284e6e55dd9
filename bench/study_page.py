"""The tables of docs/study-results.md, which the benchmarks that measure them rewrite."""

import re
from pathlib import Path


def write_block(docs: Path, author: str, text: str) -> None:
    """Print `text`, and put it between the page's marks for the benchmark `author`."""
    print(f"\n{text}")
    page = docs / "study-results.md"
    if page.exists():
        block = re.compile(rf"(<!-- written by {re.escape(author)} -->\n).*?(<!-- end -->)", re.DOTALL)
        content = block.sub(lambda match: f"{match[1]}\n{text}\n{match[2]}", page.read_text(encoding="utf-8"))
        page.write_text(content, encoding="utf-8")
