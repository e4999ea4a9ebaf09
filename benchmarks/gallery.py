"""Draw the gallery's figures, and rewrite its numbers and times: python benchmarks/gallery.py [example ...]"""

import io
import sys
import time
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import chebeq

sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("examples", "tests")]
from gallery_entries import ENTRIES, PAGE, Entry


def save_small(figure: Figure, path: Path) -> None:
    """A few colours are enough for lines, and keep the file small."""
    drawn = io.BytesIO()
    figure.savefig(drawn, format="png", dpi=70)
    Image.open(drawn).convert("RGB").quantize(48, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def refresh(entry: Entry) -> bool:
    """Whether the number agrees with its check. The page shows both either way."""
    model, began = entry.model(), time.process_time()
    solution = chebeq.solve(model)
    value, bar = entry.number(solution)
    seconds, check = time.process_time() - began, entry.check(model)

    page, cells = PAGE.read_text("utf-8"), f" {value:#.11g} | {bar:.1e} | {check:#.11g} | {seconds:.2f} "
    place = entry.place(page)
    PAGE.write_text(page[: place.start] + cells + page[place.stop :], "utf-8")
    save_small(solution.plot(entry.shown), PAGE.parent / "images" / "gallery" / f"{entry.name}.png")
    print(f"{entry.name:24}{cells}")
    return abs(value - check) <= bar + entry.accuracy * abs(check)


if __name__ == "__main__":
    known = {entry.name: entry for entry in ENTRIES}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"The gallery has no {', '.join(sorted(unknown))}. It has {', '.join(known)}.")
    if missed := [name for name in sys.argv[1:] or known if not refresh(known[name])]:
        sys.exit(f"These disagree with their checks: {', '.join(missed)}")
