"""Descriptions and credits of the bundled data sets."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Entry:
    """One data set: `study` collected it, and `origin` is the R package we copied it from."""

    about: str
    columns: dict[str, str]
    study: str
    origin: str


_DAVIES = "Davies and Goldsmith (1972), Statistical Methods in Research and Production, 4th ed."
_USDA = (
    "Records of the US Department of Agriculture; see Vazquez et al. (2010), Journal of Animal "
    "Science 88, 497-504."
)

ENTRIES = {
    "cbpp": Entry(
        "new cases of bovine pleuropneumonia in 15 Ethiopian herds, by quarter.",
        {
            "incidence": "new cases in the period",
            "size": "animals in the herd when the period began",
            "period": "p1 to p4",
            "herd": "the herd",
        },
        "Lesnoff et al. (2004), Preventive Veterinary Medicine 64, 27-40.",
        "cbpp in the R package lme4 (GPL >= 2)",
    ),
    "contraception": Entry(
        "use of contraception by 1,934 women in 60 districts of Bangladesh.",
        {
            "use": "Y if she used contraception when asked, else N",
            "age": "years, less the mean age",
            "livch": "living children: 0, 1, 2 or 3+",
            "urban": "Y for an urban home, else N",
            "district": "her district",
        },
        "Bangladesh Fertility Survey of 1988; see Steele, Diamond and Amin (1996), "
        "Journal of the Royal Statistical Society A 159, 289-299.",
        "Contraception in the R package mlmRev (GPL >= 2)",
    ),
    "cows": Entry(
        "milk from 3,397 lactations of 1,359 Holstein cows. Their parents are in cows_pedigree.",
        {
            "milk": "yield over 305 days, in thousands of pounds",
            "lact": "the lactation, 1 to 5",
            "dim": "days in milk",
            "id": "the cow, as in the pedigree",
            "cow": "the same, for an effect that is not inherited",
            "herd": "her herd",
        },
        _USDA,
        "milk in the R package pedigreemm (GPL >= 2)",
    ),
    "cows_pedigree": Entry(
        "the parents of the animals in cows, and of their ancestors.",
        {"id": "the animal", "sire": "its father, if known", "dam": "its mother, if known"},
        _USDA,
        "pedCows in the R package pedigreemm (GPL >= 2)",
    ),
    "depression": Entry(
        "a trial of antidepressants in 172 patients, a quarter of whom dropped out. To mask it, "
        "the DRUG arm is a random sample of three active arms.",
        {
            "change": "in Hamilton's depression score since the baseline; lower is better",
            "baseline": "the score before treatment",
            "visit": "v4 to v7, after 1, 2, 4 and 6 weeks",
            "therapy": "DRUG or PLACEBO",
            "patient": "the patient",
        },
        "Goldstein et al. (2004), Journal of Clinical Psychopharmacology 24, 389-399; released by "
        "the Drug Information Association's working group on missing data.",
        "antidepressant_data in the R package rbmi (Apache 2.0)",
    ),
    "dyestuff2": Entry(
        "constructed yields of 6 batches, whose estimated batch variance is zero.",
        {"Yield": "yield of one preparation", "Batch": "A to F"},
        "Box and Tiao (1973), Bayesian Inference in Statistical Analysis, section 5.1.2.",
        "Dyestuff2 in the R package lme4 (GPL >= 2)",
    ),
    "epilepsy": Entry(
        "seizures of 59 patients in a randomised trial, over four fortnights.",
        {
            "y": "seizures in the fortnight",
            "trt": "placebo or progabide",
            "lbase": "log of the seizures in eight weeks before the trial, centred",
            "lage": "log of age, centred",
            "period": "1 to 4",
            "subject": "the patient",
        },
        "Thall and Vail (1990), Biometrics 46, 657-671.",
        "epil in the R package MASS (GPL-2 or GPL-3)",
    ),
    "grouseticks": Entry(
        "ticks on 403 red grouse chicks, in broods within locations.",
        {
            "TICKS": "ticks counted on the chick's head",
            "YEAR": "Y95 to Y97, for 1995 to 1997",
            "HEIGHT": "altitude in metres",
            "BROOD": "the brood",
            "LOCATION": "the place",
            "INDEX": "the chick: one label a row",
        },
        "Elston, Moss, Boulinier, Arrowsmith and Lambin (2001), Parasitology 122, 563-569.",
        "grouseticks in the R package lme4 (GPL >= 2)",
    ),
    "immunization": Entry(
        "immunization of 2,159 Guatemalan children, by mother within community.",
        {
            "immun": "Y if the child had the full set, else N",
            "kid2p": "Y if the child was two or older",
            "rural": "Y for a rural home",
            "pcInd81": "indigenous share of the community in the 1981 census",
            "mom": "the mother",
            "comm": "the community",
        },
        "Rodriguez and Goldman, Journal of the Royal Statistical Society A 164, 339-355.",
        "guImmun in the R package mlmRev (GPL >= 2)",
    ),
    "melanoma": Entry(
        "men's deaths from malignant melanoma in 354 European counties, 1971 to 1980.",
        {
            "deaths": "deaths in the county",
            "expected": "deaths expected there",
            "uvb": "ultraviolet B dose at the ground, centred",
            "nation": "the country",
            "region": "the region that holds the county",
        },
        "Langford, Bentham and McDonald (1998), Statistics in Medicine 17, 41-58.",
        "Mmmec in the R package mlmRev (GPL >= 2)",
    ),
    "meuse": Entry(
        "zinc in the topsoil at 155 places on the flood plain of the river Meuse.",
        {
            "zinc": "parts per million",
            "dist": "distance to the river, scaled from 0 to 1",
            "x": "metres east, on the Dutch grid",
            "y": "metres north",
        },
        "Burrough and McDonnell (1998), Principles of Geographical Information Systems.",
        "meuse in the R package sp (GPL >= 2)",
    ),
    "milk": Entry(
        "protein in the milk of 79 cows on three diets, weekly for up to 19 weeks.",
        {
            "protein": "per cent",
            "Time": "weeks since calving",
            "Diet": "barley, lupins, or both",
            "Cow": "the cow",
        },
        "Diggle, Liang and Zeger (1994), Analysis of Longitudinal Data.",
        "Milk in the R package nlme (GPL >= 2)",
    ),
    "ovary": Entry(
        "large ovarian follicles of 11 mares, counted daily over one cycle.",
        {
            "follicles": "those over 10 mm across",
            "time": "0 at one ovulation, and 1 at the next",
            "mare": "the mare",
        },
        "Pierson and Ginther (1987), Animal Reproduction Science 14, 219-231.",
        "Ovary in the R package nlme (GPL >= 2)",
    ),
    "pastes": Entry(
        "strength of a chemical paste: two assays of three casks in each of 10 batches.",
        {
            "strength": "the result of one assay",
            "batch": "A to J",
            "cask": "a to c; the labels repeat in every batch",
        },
        f"{_DAVIES}, section 6.5.",
        "Pastes in the R package lme4 (GPL >= 2)",
    ),
    "penicillin": Entry(
        "six samples of penicillin, each assayed on the same 24 plates.",
        {
            "diameter": "millimetres across the zone where bacteria did not grow",
            "plate": "a to x",
            "sample": "A to F",
        },
        f"{_DAVIES}, section 6.6.",
        "Penicillin in the R package lme4 (GPL >= 2)",
    ),
    "sleepstudy": Entry(
        "reaction times of 18 people over ten days of a study of restricted sleep.",
        {
            "Reaction": "the day's mean reaction time in milliseconds",
            "Days": "0 to 9; sleep was restricted after day 2",
            "Subject": "the person",
        },
        "Belenky et al. (2003), Journal of Sleep Research 12, 1-12.",
        "sleepstudy in the R package lme4 (GPL >= 2)",
    ),
    "toenail": Entry(
        "1,908 visits of 294 patients in a trial of two drugs for toenail infection.",
        {
            "outcome": "separation of the nail: 'moderate or severe', 'none or mild'",
            "treatment": "itraconazole or terbinafine",
            "time": "months since the first visit",
            "patientID": "the patient",
        },
        "De Backer, De Vroey, Lesaffre, Scheys and De Keyser (1998), "
        "Journal of the American Academy of Dermatology 38, S57-S63.",
        "toenail in the R package HSAUR3 (GPL-2)",
    ),
}
