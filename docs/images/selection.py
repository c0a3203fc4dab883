"""Draws selection.png, the README's picture, from the ranges and the solution of its example."""

from pathlib import Path

from matplotlib.figure import Figure

import hvimodel as hvi

HERE = Path(__file__).parent

model = hvi.load(HERE.parents[1] / "examples/nearest_equilibrium.hvi")
result = model.solve()
least, most = model.ranges("x")["x"]
(moves,) = result.labels["x"]

figure = Figure(figsize=(6.4, 1.7), layout="constrained")
axes = figure.subplots()
axes.plot(model["today"].value, moves, "x", color="0.35", label="today", zorder=3)
axes.hlines(moves, least - 1e-4, most, color="#b5d3ee", linewidth=11, capstyle="round", label="lower: unbeatable")
axes.plot(result["x"], moves, "o", color="#c8442b", label="upper: nearest")
axes.set(xlabel="probability in x", ylim=(len(moves) - 0.4, -0.6))
axes.spines[["top", "right"]].set_visible(False)
figure.legend(loc="outside right center", frameon=False, handlelength=1, handletextpad=1.2)
figure.savefig(HERE / "selection.png", dpi=100)
