"""Section 5 of the STiBPALM paper (Guo, Zhao and Dong), through the public interface.

The data folder holds orl_64x64.npz and yaleb_32x32.npz (one face a row, under the key X),
and kodak/kodim08.png and kodak/kodim15.png. Without it, a quick form runs on bundled data.
"""

import argparse
import warnings
from pathlib import Path

import common
import numpy as np
import paper_deblurring
import paper_nmf
from joblib import Memory
from paper_race import Race
from PIL import Image
from sklearn.datasets import load_digits, load_sample_image

FACES = {"ORL": ("orl_64x64.npz", 25), "Yale-B": ("yaleb_32x32.npz", 49)}
PHOTOS = {"Kodim08": "kodak/kodim08.png", "Kodim15": "kodak/kodim15.png"}


def square(image: Image.Image, side: int) -> np.ndarray:
    """The central square, in grey from 0 to 1."""
    size = min(image.size)
    left, top = ((n - size) // 2 for n in image.size)
    box = left, top, left + size, top + size
    return np.asarray(image.convert("L").resize((side, side), Image.LANCZOS, box)) / 255


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the data folder")
    parser.add_argument("--out", type=Path, default="build/paper", help="for figures and tables")
    parser.add_argument("--resume", action="store_true", help="keep the runs already in --out")
    args = parser.parse_args()
    if args.data:
        for name in [name for name, _ in FACES.values()] + list(PHOTOS.values()):
            if not (args.data / name).is_file():
                parser.error(f"{args.data} lacks {name}")
        matrices = {k: (common.read_matrix(args.data / f), rank) for k, (f, rank) in FACES.items()}
        photos = {k: square(Image.open(args.data / f), 256 + 10) for k, f in PHOTOS.items()}
    else:
        matrices = {"digits": (load_digits().data[:400], 9)}
        photos = {"china": square(Image.fromarray(load_sample_image("china.jpg")), 96 + 10)}

    warnings.simplefilter("ignore")
    print(common.describe_machine())
    memory = Memory(args.out / "runs", verbose=0)
    if not args.resume:
        memory.clear(warn=False)
    race = Race(args.out, memory, *((10, 100) if args.data else (2, 10)))
    for at, (name, (X, rank)) in enumerate(matrices.items()):
        paper_nmf.run(race, name, X / X.max(), rank, show_basis=at == 0)
    paper_deblurring.run(race, photos)
    print(f"Saved the figures and tables in {args.out}")


if __name__ == "__main__":
    main()
