"""Draws the manual's pictures again: the gallery's, by running its examples, and that of the
method.
"""

from __future__ import annotations

import os
import re
from pathlib import Path

import numpy as np
from matplotlib import pyplot

HERE = Path(__file__).resolve().parent


def method() -> None:
    """One contract that books three tenths of five equal scenarios, with no exchange."""
    qualities, share, prices = np.array([1.0, 2.2, 3.0, 4.4, 5.5]), 0.3, np.linspace(2.2, 6.2, 800)
    scores = qualities - prices[:, None]
    left, right = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")[1]
    for temperature, label in (1.2, "hot"), (0.3, "cooler"), (1e-9, "temperature 0"):
        taken = (0.5 + scores / (2 * temperature)).clip(0, 1)
        dual = (taken * scores + temperature * taken * (1 - taken)).mean(axis=1) + share * prices
        (line,) = left.plot(prices, dual, label=label)
        left.plot(prices[dual.argmin()], dual.min(), "o", color=line.get_color())
        right.plot(prices, taken.mean(axis=1))
    right.axhline(share, color="grey", linestyle="--")
    right.annotate("booked", (prices[-1], share), (0, 4), textcoords="offset points", ha="right")
    left.set(xlabel="Bid price", ylabel="Dual value")
    right.set(xlabel="Bid price", ylabel="Share delivered")
    left.legend().figure.savefig("method.png")


if __name__ == "__main__":
    os.chdir(HERE)
    pyplot.rcParams.update(
        {"figure.figsize": (6.4, 3.8), "axes.spines.top": False, "axes.spines.right": False}
    )
    exec(
        "\n".join(
            re.findall(
                r"(?ms)^```python\n(.*?)^```", (HERE.parent / "gallery.md").read_text("utf-8")
            )
        ),
        {},
    )
    method()
