"""Clean a detailed listings file from Inside Airbnb."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd

from .tables import InputError, read_table, refuse, require_file

ORIGIN = "Each city's detailed listings.csv.gz is at https://insideairbnb.com/get-the-data/."
HOSTS = ["host_id", "host"]
SCORES = ["rating", "accuracy", "cleanliness", "checkin", "communication", "location", "value"]
NUMBERS = [
    *["price", "bedrooms", "accommodates", "beds", "bathrooms", "latitude", "longitude"],
    *["minimum_nights", "maximum_nights", "availability_365", "n_amenities"],
    *["number_of_reviews", "reviews_per_month", *(f"review_scores_{name}" for name in SCORES)],
    *["host_response_rate", "host_acceptance_rate"],
    *["host_listings_count", "calculated_host_listings_count"],
]
FLAGS = ["instant_bookable", "host_is_superhost", "host_identity_verified"]
CATEGORIES = ["room_type", "property_type", "neighbourhood_cleansed", "host_response_time"]
TRUTH = {"t": 1.0, "true": 1.0, "1": 1.0, "f": 0.0, "false": 0.0, "0": 0.0}
DATE_FORMATS = ["ISO8601", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y"]


def read_listings(path: str | Path | None) -> pd.DataFrame:
    """A row a listing: `host`, `log_price`, `bedrooms`, and the covariates that the file has.

    Flags become 0 or 1, `host_since` a year, and the amenities their count. Gaps stay NaN.
    """
    text = [*HOSTS, *FLAGS, *CATEGORIES, "host_since", "amenities"]
    table = read_table(
        require_file(path, ORIGIN), ["price", "bedrooms", "accommodates"], NUMBERS + text, text
    ).dropna(axis="columns", how="all")
    hosts = [name for name in HOSTS if name in table]
    for name in [hosts[0] if hosts else HOSTS[0], "price", "bedrooms", "accommodates"]:
        if name not in table:
            raise InputError(f"{path} has no values in a column {name!r}. {ORIGIN}")

    columns = {"host": table[hosts[0]]}
    rounded = columns["host"].str.fullmatch(r"\d([.,]\d+)?[eE]\+\d+", na=False)
    refuse(columns["host"][rounded], "is a rounded id. Save the column as text")
    columns |= {name: _numbers(table[name]) for name in NUMBERS if name in table}
    columns |= {name: _flags(table[name]) for name in FLAGS if name in table}
    columns |= {name: table[name] for name in CATEGORIES if name in table}
    if "host_since" in table:
        columns["host_since"] = _years(table["host_since"])
    if "amenities" in table:
        columns["n_amenities"] = table["amenities"].map(_count, na_action="ignore").astype(float)
    price = columns.pop("price")
    columns["log_price"] = np.log(price.where(price > 0))
    return pd.DataFrame(columns).reset_index(drop=True)


def _numbers(column: pd.Series) -> pd.Series:
    if not pd.api.types.is_float_dtype(column):
        text = column.dropna()
        odd = text[~text.str.fullmatch(r"[-+$\d.,%]*\d%?")]
        refuse(odd, "is not a number. Correct it, or leave the cell empty")
        refuse(text, "is among numbers with both decimal marks. Use one of them throughout")
    return column


def _flags(column: pd.Series) -> pd.Series:
    flags = column.str.lower().map(TRUTH).astype(float)
    refuse(column[flags.isna() & column.notna()], "is not a flag. Write t or f")
    return flags


def _years(column: pd.Series) -> pd.Series:
    readings = [pd.to_datetime(column, format=form, errors="coerce") for form in DATE_FORMATS]
    readings.sort(key=pd.Series.count, reverse=True)
    dates, rival = readings[:2]
    refuse(column[dates.isna() & column.notna()], "is not a date. Write it as YYYY-MM-DD")
    if rival.count() == dates.count():
        unclear = column[(dates != rival) & column.notna()]
        refuse(unclear, "may have the day or the month first. Write dates as YYYY-MM-DD")
    return dates.dt.year + (dates.dt.day_of_year - 1) / 365.25


def _count(amenities: str) -> int:
    """Newer files write ["Wifi", "Oven"], and older ones {Wifi,"Hot water"}."""
    inside = amenities.strip("[]{}")
    return len(next(csv.reader([inside], skipinitialspace=True, escapechar="\\")))
