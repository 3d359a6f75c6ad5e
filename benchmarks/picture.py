"""Draw the README's table of ratios as docs/speed.png."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).parent.parent


def draw() -> None:
    """One bar per row that begins | job | peer | ratio |."""
    rows = re.findall(
        r"^\| ([^|]+) \| ([^|]+) \| (>? ?)([\d.]+)x \|", (ROOT / "README.md").read_text(), re.M
    )
    ratios = [float(ratio) for *_, ratio in rows]
    _, axis = plt.subplots(figsize=(8, 0.36 * len(rows) + 0.7), layout="constrained")
    bars = axis.barh(
        [f"{job}, against {peer}" for job, peer, *_ in rows],
        [ratio - 1 for ratio in ratios],
        left=1,
        color=["tab:blue" if ratio > 1 else "tab:red" for ratio in ratios],
    )
    axis.bar_label(bars, [f"{bound}{ratio}x" for *_, bound, ratio in rows], padding=3)
    axis.axvline(1, color="black", linewidth=0.8)
    limits = min(1, *ratios) / 4, 3 * max(ratios)
    axis.set(xscale="log", xlim=limits, xlabel="the peer's time / jaxipm's time")
    axis.xaxis.set_major_formatter("{x:g}")
    axis.invert_yaxis()
    axis.spines[["top", "right"]].set_visible(False)
    plt.savefig(ROOT / "docs" / "speed.png", dpi=110)


if __name__ == "__main__":
    draw()
