"""Run the example of docs/complex.md, and draw what it finds as docs/chirps.png."""

import re
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parents[1] / "docs"


def draw(stream: np.ndarray, found: list[tuple[int, float, float]], n: int, path: Path) -> None:
    figure = Figure(figsize=(10, 5), layout="constrained")
    panels = figure.subplots(2, sharex=True, sharey=True)
    for panel, title in zip(panels, ("the stream", "what was found"), strict=True):
        spectrogram = {"NFFT": 32, "noverlap": 28, "pad_to": n, "Fs": 1, "scale": "linear"}
        panel.specgram(stream, cmap="Greys", **spectrogram)
        panel.set(title=title, ylabel="cycles for each sample")
    for start, centre, sweep in found:
        ends = np.array([centre - sweep / 2, centre + sweep / 2]) / n
        panels[1].plot([start, start + n], ends, color="C3", linewidth=2)
    panels[1].set_xlabel("sample")
    figure.savefig(path, dpi=90)


def main() -> None:
    (code,) = re.findall(r"```python\n(.*?)```", (DOCS / "complex.md").read_text("utf-8"), re.S)
    example: dict = {}
    exec(code, example)
    draw(example["stream"], example["found"], example["n"], DOCS / "chirps.png")


if __name__ == "__main__":
    main()
