"""Model the bedrooms and prices of a city's Airbnb listings, with a random effect for each host."""

import argparse
import sys

from inputs import InputError, read_listings

import ngmm

SIZE = ["accommodates", "bathrooms", "room_type"]
PLACE = ["latitude", "longitude"]
MODELS = [
    ("bedrooms", "poisson", [*SIZE, *PLACE]),
    ("log_price", "gaussian", ["bedrooms", *SIZE, *PLACE, "minimum_nights", "number_of_reviews"]),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="a detailed listings.csv or listings.csv.gz of Inside Airbnb")
    listings = read_listings(parser.parse_args().path)
    for response, family, wanted in MODELS:
        inputs = ", ".join(name for name in wanted if name in listings)
        neural = ngmm.glmm(f"{response} ~ nn({inputs}) + (1 | host)", listings, family=family)
        print(neural.summary(), end="\n\n")
        print(ngmm.compare(neural.linear(), neural, names=["GLMM", "neural"]), end="\n\n")


if __name__ == "__main__":
    try:
        main()
    except (InputError, ngmm.DataError) as error:
        sys.exit(str(error))
