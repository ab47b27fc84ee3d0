"""Draws the picture of tomography.md, by running that page's example of a measured scan.

python docs/figures/tomography.py path/to/tooth.h5
"""

import re
import sys
from pathlib import Path

import astra
import numpy as np
from matplotlib.figure import Figure

FOLDER = Path(__file__).parent
SIRT_ITERATIONS = 100


def run_example(path):
    page = (FOLDER.parent / "tomography.md").read_text("utf-8")
    examples = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    (code,), names = [example for example in examples if "tooth.h5" in example], {}
    exec(code.replace('"tooth.h5"', repr(path)), names)
    return names


def astra_sirt(projector, sinogram):
    image = astra.data2d.create("-vol", astra.projector.volume_geometry(projector), 0)
    data = astra.data2d.create("-sino", astra.projector.projection_geometry(projector), sinogram)
    settings = {"ProjectorId": projector, "ProjectionDataId": data, "ReconstructionDataId": image}
    settings |= {"type": "SIRT", "option": {"MinConstraint": 0}}
    astra.algorithm.run(astra.algorithm.create(settings), SIRT_ITERATIONS)
    return astra.data2d.get(image)


def main(path):
    example = run_example(path)
    panels = []
    for k, image in enumerate(example["images"]):
        sirt = astra_sirt(example["projector"], example["sinograms"][:, k])
        panels.append((f'slice {k}\npykacz, stop="noise"', image))
        panels.append((f"slice {k}\nASTRA, {SIRT_ITERATIONS} SIRT iterations", sirt))
        print(f"slice {k} differs by {np.linalg.norm(image - sirt) / np.linalg.norm(sirt):.1%}")
    print(example["result"].message)
    figure = Figure(figsize=(8.4, 2.6), layout="constrained")
    white = np.quantile(example["images"], 0.999)
    for axes, (title, image) in zip(figure.subplots(1, len(panels)), panels, strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=white)
        axes.set_title(title, fontsize=9)
        axes.set_axis_off()
    figure.savefig(FOLDER / "tomography.png", dpi=100, bbox_inches="tight")


if __name__ == "__main__":
    main(sys.argv[1])
