"""Run the README and the guide, and save the picture that each one's code draws."""

import doctest
from pathlib import Path

import matplotlib.pyplot as plt

DOC = Path(__file__).parent


def main() -> None:
    """Write a file for each page that makes a figure."""
    for page in [DOC.parent / "README.rst", *sorted(DOC.glob("guide/*.rst"))]:
        exec(doctest.script_from_examples(page.read_text("utf-8")), {})
        if plt.get_fignums():
            path = DOC / "images" / f"{page.stem.lower()}.png"
            plt.savefig(path, dpi=90, bbox_inches="tight")
            plt.close("all")


if __name__ == "__main__":
    main()
