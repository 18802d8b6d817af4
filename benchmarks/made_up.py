"""Small made-up data, shaped as the readers in examples/inputs return the real data."""

import numpy as np
import pandas as pd
from scipy.special import expit

from examples.inputs import Assessment


def listings(hosts: int = 60, seed: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    host = np.repeat(np.arange(hosts), rng.integers(1, 9, hosts))
    guests, latitude = rng.integers(1, 9, len(host)), rng.normal(-27.5, 0.1, len(host))
    effect = rng.normal(0, 0.3, hosts)[host]
    price = 4 + 0.6 * np.log(guests) - 2 * np.abs(latitude + 27.5) + effect
    return pd.DataFrame(
        {
            "host": [f"h{code}" for code in host],
            "accommodates": guests.astype(float),
            "latitude": latitude,
            "room_type": np.where(guests > 2, "Entire home", "Private room"),
            "bedrooms": rng.poisson(0.6 * guests * np.exp(effect)).astype(float),
            "log_price": rng.normal(price, 0.15),
        }
    )


def cells(slides: int = 20, size: int = 12, pixels: int = 8, seed: int = 0) -> dict:
    """Noisy squares. An infected one has a dark spot."""
    rng = np.random.default_rng(seed)
    slide = np.repeat(np.arange(slides), size)
    label = rng.binomial(1, expit(rng.normal(size=slides)[slide]))
    images = rng.integers(150, 200, (len(slide), pixels, pixels, 3), dtype=np.uint8)
    for cell in np.flatnonzero(label):
        top, left = rng.integers(pixels - 3, size=2)
        images[cell, top : top + 4, left : left + 4] = 20
    return {"images": images, "label": label, "slide": slide.astype(str)}


def assessment(schools: int = 20, size: int = 10, seed: int = 0) -> Assessment:
    """Two domains of six right-or-wrong items, with known difficulties."""
    rng = np.random.default_rng(seed)
    school, count = np.repeat(np.arange(schools), size), schools * size
    interest, sex = rng.normal(size=count), rng.choice(["female", "male"], count)
    skill = interest[:, None] + rng.normal(0, 0.7, (schools, 2))[school]
    skill += rng.normal(0, 0.6, (count, 2))
    items = pd.DataFrame({"item": [f"q{number}" for number in range(12)]})
    items = items.assign(domain=np.repeat(["math", "reading"], 6), delta1=rng.normal(size=12))
    scores = rng.binomial(1, expit(skill.repeat(6, axis=1) - items["delta1"].to_numpy()))
    scores = np.where(rng.random(scores.shape) < 0.1, np.nan, scores)
    interest[rng.random(count) < 0.05] = np.nan
    return Assessment(
        pd.DataFrame({"school": school.astype(str), "INTMAT": interest, "SEX": sex}),
        pd.DataFrame({"SCHSIZE": rng.uniform(100, 900, schools)}, np.arange(schools).astype(str)),
        pd.DataFrame(scores, columns=list(items["item"])),
        items,
    )
