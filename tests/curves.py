"""Nonlinear models that the tests of several methods fit."""

import qmix

from support import panel_data

LOGISTIC = "weight ~ SSlogis(Time, Asym, xmid, scal)"
MODELS = {
    "soybean": (LOGISTIC, {"parameters": "Asym + xmid + scal ~ 1 + (1 | Plot)"}),
    "soybean-13": (
        LOGISTIC,
        {
            "parameters": [
                "Asym ~ C(Year) * Variety + (1 | Plot)",
                "xmid ~ C(Year) + Variety",
                "scal ~ C(Year)",
            ]
        },
    ),
    "indometh": (
        "conc ~ SSbiexp(time, A1, lrc1, A2, lrc2)",
        {
            "parameters": ["A1 + lrc1 + A2 ~ 1 + (1 | Subject)", "lrc2 ~ 1"],
            "cov_struct": "diagonal",
        },
    ),
    "hiv": (
        "lgviral ~ log10(exp(p1 - p2 * day / 100) + exp(p3 - p4 * day / 100))",
        {
            "parameters": ["p1 + p2 + p3 ~ 1 + (1 | ind)", "p4 ~ I(cd4 / 100) + (1 | ind)"],
            "start": {"p1": 10, "p2": 20, "p3": 5, "p4": 1},
        },
    ),
}


DATA = panel_data(groups=60)


def as_curve(terms, data=DATA, **options):
    parameters = [f"a ~ x + (1 {terms} id)", f"b ~ 1 + (1 {terms} id)"]
    return qmix.nlqmm(
        "y ~ a + b * t", data, parameters=parameters, start={"a": 0, "b": 0}, **options
    )
