"""Any text gives a model or one of qmix's errors. QMIX_FUZZ multiplies the number of tries.

Formulas are run as Python, so the text is made only of the harmless words below.
"""

import os
import warnings

import numpy as np
import pytest

import qmix

from support import panel_data

TRIES = 300 * int(os.environ.get("QMIX_FUZZ", "1"))
DATA = panel_data(groups=12).eval("flag = x > 0\nsite = id % 2\npos = t + 1\ny = abs(y)")
DATA["a b"] = DATA.x**2
JUNK = [
    *"+-*/:^|()[]{}~`'\",.%$\\<>=!&@#;_ \n",
    *["||", "==", "()", "''", "``", "0", "1", "2.5", "1e999", "é", "²", "%in%", "y", "id", "None"],
    *["log(", "offset(", "C(", "Q(", "I(", "'a'", "flag", "arm", "Sum", "np", "True", "if", "not"],
]
LINEAR = {
    "start": ["y ~ terms", "y ~ terms", "value ~ terms"],
    "terms": ["term", "term + terms", "term + terms", "term + bar", "bar + terms", "0 + terms"],
    "term": ["value", "value", "value : value", "value * value", "value / value", "( terms )"],
    "bar": ["( 1 | group )", "( term | group )", "( 0 + term || group )", "offset( value )"],
    "group": ["id", "id", "site / id", "arm : id", "C( id )", "`id`", "value"],
    "value": [
        *["x", "t", "arm", "flag", "pos", "`a b`", "Q('a b')", "I( x > 0 )", "I( arm == 'a' )"],
        *["log( value )", "center( value )", "C( value , contrast )", "I( value + value )"],
        *["poly( value , 2 )", "ns( value , 2 )", "{ value }"],
    ],
    "contrast": ["Sum", "Treatment", "Treatment( 1 )", "Sum( 'a' )", "Poly", "Diff", "value"],
}
CURVE = {
    "start": ["y ~ u * part + v", "y ~ u + v * part", "y ~ wrapped", "log( pos ) ~ wrapped"],
    "wrapped": ["SSmicmen( part , u , v )", "SSasympOrig( t , u , exp( v ) )", "log( wrapped )"],
    "part": [
        *["t", "x", "pos", "flag", "`a b`", "2", "u", "( arm == 'a' )", '( "b" != arm )'],
        *["( part + part )", "part * part", "part / part", "part ^ 2", "- part", "exp( part )"],
        *["ifelse( part > 1 , part , part )", "sqrt( part )", "wrapped"],
    ],
}


def words(grammar, word, rng, depth=0):
    if word not in grammar:
        return [word]
    choices = grammar[word]
    choice = choices[0 if depth > 5 else rng.integers(len(choices))]
    if choice == "Q('a b')" or "`" in choice:
        return [choice]
    return [each for part in choice.split() for each in words(grammar, part, rng, depth + 1)]


def text(grammar, start, rng):
    """Return a sentence of the grammar, with up to three words put in, replaced or taken out."""
    found = words(grammar, start, rng)
    if rng.random() < 0.2:  # Or with a run of nonsense.
        found.insert(rng.integers(len(found) + 1), "".join(rng.choice(JUNK, rng.integers(2, 7))))
    for _ in range(rng.choice([0, 0, 1, 1, 2, 3])):
        at = rng.integers(len(found) + 1)
        found[at : at + rng.integers(2)] = [JUNK[rng.integers(len(JUNK))]][: rng.integers(4)]
    return (" " if rng.random() < 0.8 else "").join(found)


def linear(rng):
    make = [qmix.lqmm, qmix.lqmm, qmix.fmqr, qmix.glqmm][rng.integers(4)]
    return make, {"formula": text(LINEAR, "start", rng)}


def nonlinear(rng):
    terms = text(LINEAR, "terms", rng) if rng.random() < 0.25 else "1 + (1 | id)"
    return qmix.nlqmm, {
        "formula": text(CURVE, "start", rng),
        "parameters": [f"u ~ {terms}", "v ~ 1"],
        "start": {"u": 1.0, "v": 0.5} if rng.random() < 0.6 else None,
    }


@pytest.mark.slow
@pytest.mark.parametrize("draw", [linear, nonlinear])
def test_any_text_gives_a_model_or_our_error(draw):
    made = 0
    for seed in range(TRIES):
        make, options = draw(np.random.default_rng(seed))
        with warnings.catch_warnings(action="ignore"):
            try:
                model = make(data=DATA, **options)
                made += model.checked_coding().code(DATA, True, True).x.shape == model.exog.shape
            except qmix.QmixError:
                continue
            except Exception as error:
                error.add_note(f"seed {seed}: {options}")
                raise
    assert made > TRIES / 20


def test_far_more_columns_than_rows_are_refused_before_any_decomposition(monkeypatch):
    monkeypatch.setattr(np.linalg, "eigvalsh", pytest.fail)
    with pytest.raises(qmix.DataError, match="needs more rows than coefficients"):
        qmix.lqmm("y ~ C(x) * C(t) + (1 | id)", DATA)
