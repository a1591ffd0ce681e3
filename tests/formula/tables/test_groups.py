"""Groups that may not be what the user meant."""

import numpy as np
import pandas as pd
import pytest

import qmix

CHILDREN = qmix.datasets.load("orthodont")
FORMULA = "y ~ arm + t + (1 | id)"


def curve(data, formula="y ~ a + b * t", parameters=("a ~ 1", "b ~ 1"), **options):
    return qmix.nlqmm(formula, data, parameters=parameters, start={"a": 9, "b": 1}, **options)


def trial(seed=0, sizes=(20, 20), own=1.0, shared=0.0):
    """Return arms numbered from 0. People have `own` effects, and one `shared` by their number."""
    rng = np.random.default_rng(seed)
    common = shared * rng.normal(size=max(sizes))
    arms = []
    for arm, size in enumerate(sizes):
        person = np.repeat(np.arange(size), 6)
        t = np.tile(np.arange(6.0), size)
        effects = common[:size] + own * rng.normal(size=size)
        y = 10 + arm + 0.5 * t + effects[person] + rng.normal(size=len(t))
        arms.append(pd.DataFrame({"arm": "abcd"[arm], "id": person, "t": t, "y": y}))
    return pd.concat(arms, ignore_index=True)


def said(data, formula=FORMULA):
    return " ".join(qmix.lqmm(formula, data).notes_on_groups())


CLUSTERED = {
    "lqmm": lambda data, groups: qmix.lqmm("y ~ t", data, groups=groups),
    "nlqmm": lambda data, groups: curve(data, groups=groups),
    "fmmq": lambda data, groups: qmix.fmmq("y ~ t", data, groups=groups, n_components=1),
}


@pytest.mark.slow
@pytest.mark.parametrize("make", CLUSTERED.values(), ids=CLUSTERED)
def test_clusters_are_not_taken_for_random_effects(make, tmp_path):
    data = trial().rename(columns={"id": "the child"})
    labels = data["the child"]
    for groups, bar in [
        ("the child", "add (1 | `the child`)"),
        (labels, "add (1 | `the child`)"),
        (labels // 2, "say id, and add (1 | id)"),
        (list(labels.astype(str)), "say id, and add (1 | id)"),
    ]:
        make(data, groups).fit().save(tmp_path / "fit", remove_data=True)
        (note,) = [each for each in qmix.load(tmp_path / "fit").notes if "No random effect" in each]
        assert bar in note
    assert not make(data, None).notes_on_groups()


@pytest.mark.parametrize("make", CLUSTERED.values(), ids=CLUSTERED)
def test_a_list_of_names_for_groups(make):
    data = trial()
    for groups, message in [
        (["id"], "not a list of names. Write groups='id'"),
        (["arm", "id"], r"groupby\(\['arm', 'id'\]\).ngroup\(\).*\(1 \| arm:id\)"),
        ([data.arm, data.id[:5]], "one value for each of the 240 rows"),
    ]:
        with pytest.raises(qmix.DataError, match=message):
            make(data, groups)
    with pytest.raises(qmix.DataError, match="names columns, but a model from arrays"):
        qmix.LinearQuantileMixed(data.y, data[["t"]], ["id"])


MODELS = {
    "lqmm": (lambda data: qmix.lqmm(FORMULA, data), {}),
    "nlqmm": (lambda data: curve(data, parameters=["a ~ arm + (1 | id)", "b ~ 1"]), {}),
    "fmqr": (lambda data: qmix.fmqr(FORMULA, data), {"cov_type": "none", "n_starts": 5}),
    "glqmm": (
        lambda data: qmix.glqmm(FORMULA, data, power=2, corr="independence"),
        {"cov_type": "sandwich"},
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_an_empty_table_is_named(name):
    for data in (trial()[:0], pd.DataFrame(), trial()[[]], {}, []):
        with pytest.raises(qmix.QmixError, match="The table is empty"):
            MODELS[name][0](data)


@pytest.mark.filterwarnings("ignore::qmix.QmixWarning")  # Merged people may not suit a model.
@pytest.mark.parametrize("name", MODELS)
def test_restarting_labels_are_named_by_every_model(name, tmp_path):
    make, options = MODELS[name]
    make(trial()).fit(**options).save(tmp_path / "fit", remove_data=True)
    assert any("(1 | arm:id)" in note for note in qmix.load(tmp_path / "fit").notes)


RESTARTS = {
    "unequal arms": lambda seed: trial(seed, (20, 25)),
    "three arms": lambda seed: trial(seed, (15, 15, 18)),
    "boolean arms": lambda seed: trial(seed).eval("arm = arm == 'a'"),
    "numeric arms": lambda seed: trial(seed).eval("arm = 2.5 * (arm == 'a')"),
    "missing visits, shuffled": lambda seed: trial(seed).sample(frac=0.75, random_state=seed),
    "own times": lambda seed: trial(seed).eval("t = t + index / 1000"),
    "many groups": lambda seed: trial(seed, (500, 500)),
}


@pytest.mark.parametrize("make", RESTARTS.values(), ids=RESTARTS)
def test_restarting_labels_are_found_and_the_cure_cures(make):
    assert sum("(1 | arm:id)" in said(make(seed)) for seed in range(10)) >= 8
    assert not said(make(0), "y ~ arm + t + (1 | arm:id)")


def test_restarts_in_other_layouts():
    data = trial(sizes=(30, 30))
    assert "(1 | arm:id)" in said(data, "y ~ arm + (1 | id)")
    assert "(1 | arm:id)" in said(data, "y ~ t + (1 | arm) + (1 | id)")
    assert not said(data, "y ~ t + (1 | id/arm)")
    cells = trial(sizes=[20] * 4).eval("site = arm < 'c'\narm = arm in ['a', 'c']")
    assert "(1 | arm:site:id)" in said(cells, "y ~ arm + site + t + (1 | id)")
    exog = pd.DataFrame({"const": 1.0, "arm": data.arm == "a", "t": data.t})
    (note,) = qmix.LinearQuantileMixed(data.y, exog, data.id).notes_on_groups()
    assert "start again at each level of arm" in note


def halves(seed):
    """Return a random walk in two phases, whose centre leaves them no more alike than strangers."""
    data = trial(seed, (40,), own=0)
    walk = data.groupby("id").y.transform(lambda y: (y - y.mean()).cumsum())
    return data.assign(y=walk + 3 * trial(seed, (40,)).y * (data.t < 3), arm=data.t < 3)


SOUND = {
    "crossover": lambda seed: trial(seed, own=0, shared=1),
    "crossover, effects by treatment": lambda seed: trial(seed, (30, 30), own=0.3, shared=1),
    "crossover, by its periods": lambda seed: trial(seed).eval(
        "period = (arm == 'a') == (id % 2 == 0)"
    ),
    "no effects": lambda seed: trial(seed, own=0),
    "phases in time": halves,
    "distinct labels": lambda seed: trial(seed).eval("id = index // 6"),
}


@pytest.mark.parametrize("make", SOUND.values(), ids=SOUND)
def test_sound_labels_get_no_note(make):
    assert not any(said(make(seed)) for seed in range(10))


def test_other_columns_may_hold_anything():
    data = trial().assign(lists=[[1]] * 240, mixed=[1, "a", None] * 80, gone=np.nan, z=1j)
    assert "(1 | arm:id)" in said(data)
    assert not said(CHILDREN, "distance ~ Sex * C(age) + (1 | Subject)")
