"""The benchmark's results, as text and as a chart."""

import sys
from pathlib import Path
from typing import Any

Rows = list[dict[str, Any]]
USUAL = {"work", "seconds", "peers"}


def show(rows: Rows) -> None:
    """Print each row, and under it each peer's time and ratio."""
    for row in rows:
        details = ", ".join(f"{key} {value:.3g}" for key, value in row.items() if key not in USUAL)
        print(f"{row['work']}: {row['seconds']:.3g} s\n    {details}", file=sys.stderr)
        for peer in row.get("peers", []):
            verdict = "met" if peer["ratio"] >= peer["target"] else "MISSED"
            print(
                f"    {peer['name']:32} {peer['seconds']:9.3g} s  {peer['ratio']:8.2f} x   "
                f"target {peer['target']} x {verdict}",
                file=sys.stderr,
            )


def draw(rows: Rows, path: Path) -> None:
    """Draw a bar for each peer."""
    from rsjax.io.pictures import picture
    from rsjax.plots.canvas import COLOURS, canvas

    pairs = [(row["work"], peer) for row in rows for peer in row.get("peers", [])][::-1]
    ratios = [peer["ratio"] for _, peer in pairs]
    title = "rsjax beside its peers"
    size = (10, 1.2 + 0.3 * len(pairs))
    with picture(path) as figure, canvas(figure, title, [["ratios"]], size) as named:
        axes = named["ratios"]
        labels = [f"{work}  ·  {peer['name']}" for work, peer in pairs]
        axes.barh(labels, [ratio - 1 for ratio in ratios], left=1, color=COLOURS[0], height=0.6)
        for label, ratio in zip(labels, ratios, strict=True):
            text = f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:#.2g}"
            axes.text(1.15 * max(ratio, 1), label, text, va="center")
        axes.set(xscale="log", xlim=(min(*ratios, 1) / 1.5, 4 * max(ratios)))
        axes.set_ylim(-1, len(pairs))
        axes.xaxis.set_major_formatter("{x:,g}")
        axes.xaxis.set_minor_formatter("")
        axes.set_xlabel("The peer's time over rsjax's, at equal accuracy")
