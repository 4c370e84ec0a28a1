"""Run the code of the guides, and put what it prints and draws into their pages.

Usage: python docs/render.py [guide ...], with names such as soil_map.

A block of code that prints is followed by a text block, and one that draws by an image.
"""

import io
import re
import sys
import textwrap
from contextlib import chdir, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt

GUIDES = Path(__file__).resolve().parent / "guides"
BODY = r"(?:   .*\n|\n)+"
STEP = re.compile(
    rf"\.\. code-block:: python\n(?P<code>{BODY})"
    rf"(?:\.\. code-block:: text\n(?P<text>{BODY}))?"
    r"(?:\.\. image:: (?P<image>.*)\n)?"
)


def steps_of(page):
    """Run a page's blocks in turn. Yields each `STEP`, what it printed, and any figure."""
    namespace = {}
    for step in STEP.finditer(page.read_text(encoding="utf-8")):
        with redirect_stdout(io.StringIO()) as printed:
            exec(compile(textwrap.dedent(step["code"]), page.name, "exec"), namespace)
        yield step, printed.getvalue(), plt.gcf() if plt.get_fignums() else None
        plt.close("all")


def render(page):
    text, changes = page.read_text(encoding="utf-8"), []
    with TemporaryDirectory() as scratch, chdir(scratch):
        for step, printed, figure in steps_of(page):
            if step["text"]:
                lines = "".join(f"   {line}".rstrip() + "\n" for line in printed.splitlines())
                changes.append((step.span("text"), f"\n{lines}\n"))
            if step["image"]:
                figure.savefig(page.parent / step["image"], dpi=80)
    for (start, end), block in reversed(changes):
        text = text[:start] + block + text[end:]
    page.write_text(text.rstrip() + "\n", encoding="utf-8")


if __name__ == "__main__":
    plt.switch_backend("agg")
    for page in [GUIDES / f"{name}.rst" for name in sys.argv[1:]] or sorted(GUIDES.glob("*.rst")):
        render(page)
