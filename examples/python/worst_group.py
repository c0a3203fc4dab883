"""Solves worst_group.hvi. Run as a script, it also plots each method's error against its passes over more data."""

from pathlib import Path

import numpy as np

import hvimodel as hvi

FILE = Path(__file__).parents[1] / "worst_group.hvi"
result = hvi.load(FILE).solve()
print(result["losses"])


def errors(model, answer, **options):
    """Of the lower level's iterates, which are free along the directions that no measurement has."""
    seen, mixing = [], result[model["mixing"]]
    onto_rows = np.linalg.pinv(mixing) @ mixing

    def watch(step):
        if step.level == 0:
            seen.append((step.epochs, np.abs(onto_rows @ step.values["w"] - answer).max() / np.abs(answer).max()))

    model.solve(polish=False, max_epochs=300, callback=watch, **options)
    return np.transpose(seen)


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    model = hvi.load(FILE, n=20_000)
    answer = model.solve()["w"]
    plt.figure(figsize=(6.4, 3.8), layout="constrained")
    for colour, method in enumerate(("eg", "vr-eg", "vr-mirror-prox")):
        for geometry, style in (("l2", ":"), ("hessian", "-")):
            curve = errors(model, answer, method=method, geometry=geometry)
            plt.semilogy(*curve, style, color=f"C{colour}", label=f"{method}, {geometry}")
    plt.gca().set(xlabel="epochs", ylabel="relative error", xlim=(0, 300), ylim=(1e-11, 3))
    plt.legend(loc="lower right", fontsize=9)
    plt.savefig("worst_group.png", dpi=110)
