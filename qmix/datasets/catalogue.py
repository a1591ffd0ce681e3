"""What each data set is, who collected it, and where it comes from."""

from __future__ import annotations

import textwrap
from typing import NamedTuple

from qmix.errors import DataError, suggestion


class Source(NamedTuple):
    """A file in an R package's repository, fixed by its commit and hash."""

    package: str
    commit: str
    path: str
    sha256: str


class Entry(NamedTuple):
    """One data set. It has a `source` if we may not distribute it ourselves."""

    about: str
    columns: dict[str, str]
    credit: str
    source: Source | None = None


CATALOGUE = {
    "cholesterol": Entry(
        "Cholesterol of 200 people in the Framingham heart study, measured every two years for ten "
        "years (1,044 rows).",
        {
            "newid": "person, numbered from 1",
            "ID": "person, as numbered in the study",
            "cholst": "cholesterol, mg/dL",
            "sex": "0 female, 1 male",
            "age": "age at the first visit, years",
            "year": "years since the first visit",
        },
        "The Framingham study; Zhang and Davidian (2001). From the R package qrLMM.",
        Source(
            "qrLMM",
            "925ba5b849280322dcf719bb4c758bdb6ed55dcb",
            "data/Cholesterol.txt",
            "50f0017bfae68a84c02967385345af4219c8b30817bba410ebd1a451372206e3",
        ),
    ),
    "epilepsy": Entry(
        "Seizure counts of 59 patients in four periods of two weeks, in a trial of progabide "
        "(236 rows).",
        {
            "subject": "patient",
            "period": "1 to 4",
            "y": "seizures in the period",
            "trt": "placebo or progabide",
            "base": "seizures in the eight weeks before the trial",
            "age": "years",
        },
        "Thall and Vail (1990). From the R package MASS.",
    ),
    "hiv": Entry(
        "Viral load of 46 patients after the start of antiretroviral treatment (361 rows).",
        {
            "patid": "patient, as numbered in the study",
            "ind": "patient, numbered from 1",
            "day": "days since the start of treatment",
            "cd4": "CD4 cell count",
            "lgviral": "log10 of the viral load",
            "cd8": "CD8 cell count, with missing values",
        },
        "The ACTG 315 trial; Wu (2002). From the R package qrNLMM.",
        Source(
            "qrNLMM",
            "0b5e4dffbc3b8fbef101980fb41e9171add2358d",
            "data/HIV.txt.gz",
            "449c4cd898f2862108866aa51d1ed3eac326644baaad4549272feb1ad3c3432b",
        ),
    ),
    "indometh": Entry(
        "Plasma concentration of indomethacin in 6 people after an injection (66 rows).",
        {"Subject": "person", "time": "hours", "conc": "concentration, mcg/mL"},
        "Kwan et al. (1976). From the R package datasets.",
    ),
    "labor": Entry(
        "Pain reported every 30 minutes by 83 women in labour, in a trial of pain relief "
        "(358 rows).",
        {
            "subject": "woman",
            "pain": "from 0 (none) to 100",
            "treatment": "0 placebo, 1 medication",
            "time": "minutes since randomization",
        },
        "Davis (1991). From the R package lqmm.",
        Source(
            "lqmm",
            "1e67c5514e05670ff93dfb381ec8c31da44ecb1d",
            "data/labor.rda",
            "3955271fe52bcd2a63f23a2af7ba65bcd5f32e34a84537d374f62204401411c6",
        ),
    ),
    "orthodont": Entry(
        "Growth of the skull of 27 children, measured at four ages (108 rows).",
        {
            "distance": "from the pituitary to the pterygomaxillary fissure, mm",
            "age": "years",
            "Subject": "child",
            "Sex": "Female or Male",
        },
        "Potthoff and Roy (1964). From the R package nlme.",
    ),
    "soybean": Entry(
        "Leaf weight of two varieties of soybean in 48 plots, over three seasons (412 rows).",
        {
            "Plot": "plot",
            "Variety": "F (Forrest, commercial) or P (experimental)",
            "Year": "season",
            "Time": "days since planting",
            "weight": "mean leaf weight of a plant, g",
        },
        "Davidian and Giltinan (1995). From the R package nlme.",
    ),
    "tlc": Entry(
        "Blood lead of 100 children at four visits, in a trial of succimer (400 rows).",
        {
            "id": "child",
            "treatment": "placebo or succimer",
            "week": "0, 1, 4 or 6",
            "lead": "blood lead, mcg/dL",
        },
        "Treatment of Lead-Exposed Children (TLC) Trial Group (2000). From Fitzmaurice, Laird and "
        "Ware, Applied Longitudinal Analysis; here in long form.",
    ),
}


def entry(name: str) -> Entry:
    """Return a data set's entry, or an error with the nearest name."""
    if not isinstance(name, str) or name not in CATALOGUE:
        raise DataError(f"There is no data set {name!r}. {suggestion(name, CATALOGUE)}")
    return CATALOGUE[name]


def names() -> list[str]:
    """Return the names of the data sets."""
    return list(CATALOGUE)


def describe(name: str) -> str:
    """Return a data set's description, columns and credit.

    Parameters
    ----------
    name : str
        One of `names`.
    """
    data_set = entry(name)
    columns = "\n".join(f"  {column}: {meaning}" for column, meaning in data_set.columns.items())
    about = textwrap.fill(f"{name}: {data_set.about}")
    credit = textwrap.fill(f"Credit: {data_set.credit}")
    return f"{about}\n\n{columns}\n\n{credit}"
