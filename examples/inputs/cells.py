"""Read cell images with a label and a group each: the malaria cells, or RxRx1."""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image

from .tables import InputError, read_table, refuse, require_file

ORIGIN = (
    "Give an .npz file with the arrays images, label and slide, made from the malaria cells of "
    "Rajaraman et al. (2018, doi:10.7717/peerj.4568), which the US National Library of Medicine "
    "publishes. RxRx1 is at https://wilds.stanford.edu/datasets/."
)
ARRAYS = ["images", "label", "slide"]


def read_cells(path: str | Path | None) -> dict[str, np.ndarray]:
    """`images` (cells, height, width, channels) in bytes, `label` (0 or 1) and `slide`."""
    path = require_file(path, ORIGIN)
    try:
        with np.lib.npyio.NpzFile(path) as archive:
            images, label, slide = (archive[name] for name in ARRAYS)
    except (OSError, KeyError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot read {path}: {error}. {ORIGIN}") from error
    if images.ndim != 4 or images.dtype != np.uint8:
        raise InputError(
            f"{path} holds {images.dtype} images of shape {images.shape}. "
            "Save them as uint8, cells by height by width by channels."
        )
    if not label.shape == slide.shape == images.shape[:1] or not np.isin(label, [0, 1]).all():
        raise InputError(
            f"{path} needs a slide and a label of 0 or 1 for each of its {len(images):,} images."
        )
    return {"images": images, "label": label.astype(int), "slide": slide}


def read_rxrx1(folder: Path) -> pd.DataFrame:
    """The `experiment`, `dataset`, `site`, `sirna` and `file` of each image in a WILDS folder."""
    names = ["experiment", "dataset", "plate", "well", "site", "sirna"]
    table = read_table(require_file(folder / "metadata.csv", ORIGIN), names, [], labels=names)
    for name in names:
        refuse(table[name][table[name].isna()], "is missing. Fill it in, or remove the line")
    files = [
        folder / "images" / row.experiment / f"Plate{row.plate}" / f"{row.well}_s{row.site}.png"
        for row in table.itertuples()
    ]
    return table.assign(file=files).drop(columns=["plate", "well"])


def read_image(path: Path, pixels: int) -> np.ndarray:
    """The picture as (pixels, pixels, 3) bytes, resized by averaging over areas."""
    try:
        with Image.open(path) as image:
            return np.asarray(image.convert("RGB").resize((pixels, pixels), Image.Resampling.BOX))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error}. {ORIGIN}") from error
