"""Run the examples of some pages of the manual, and write what they print beneath each.

    python scripts/fill_outputs.py docs/search.md ...

Where a picture follows an example, the example's `figure` is saved as that picture.
"""

import contextlib
import io
import re
import sys
from pathlib import Path

import pandas as pd

MOST_LINES = 24
EXAMPLE = re.compile(
    r"(?P<block>```python\n(?P<code>.*?)```\n)(?:\n```text\n.*?```\n)?"
    r"(?P<picture>\n!\[[^]]*\]\((?P<path>[^)]*)\)\n)?",
    re.DOTALL,
)


def fill(page):
    def run(match):
        printed = []

        def shortened(*values):
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                print(*values)
            lines = [line.rstrip() for line in stream.getvalue().splitlines()]
            printed.append("\n".join(lines[:MOST_LINES] + ["..."] * (len(lines) > MOST_LINES)))

        namespace["print"] = shortened
        exec(compile(match["code"], page.name, "exec"), namespace)
        if match["picture"]:
            namespace["figure"].savefig(page.parent / match["path"], dpi=90)
        output = "\n```text\n{}\n```\n".format("\n\n".join(printed)) if printed else ""
        return match["block"] + output + (match["picture"] or "")

    namespace = {}
    page.write_text(EXAMPLE.sub(run, page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    pd.set_option("display.width", 100, "display.max_columns", 20)
    for name in sys.argv[1:]:
        fill(Path(name))
