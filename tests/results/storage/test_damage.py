"""A damaged file is refused quickly and in little memory, and no sound file is."""

import contextlib
import io
import json
import os
import random
import struct
import tracemalloc
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qmix
from qmix.results.storage import archive

from support import panel_data

SAVED = sorted((Path(__file__).parents[2] / "saved").glob("*.qmix"))
LINEAR = next(path for path in SAVED if path.stem == "v1-linear")
ROUNDS = int(os.environ.get("QMIX_FUZZ_ROUNDS", "25"))  # For each saved file.


def members_of(path):
    with zipfile.ZipFile(path) as file:
        return {name: file.read(name) for name in file.namelist()}


def packed(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(out := io.BytesIO(), "w", method) as file:
        for name, body in members.items():
            file.writestr(name, body)
    return out.getvalue()


def npy(array):
    np.save(out := io.BytesIO(), array)
    return out.getvalue()


def with_value(*keys, value):
    """Return the linear fit's file with one value of the content replaced."""
    members = members_of(LINEAR)
    document = json.loads(members["qmix.json"])
    node = document["content"]
    for key in keys[:-1]:
        is_dict = "keys" in node and key in node["keys"]
        node = node["values"][node["keys"].index(key)] if is_dict else node[key]
    node[keys[-1]] = value
    return packed(members | {"qmix.json": json.dumps(document)})


def with_array(field, change):
    """Return it with one array's bytes changed."""
    members = members_of(LINEAR)
    slots = slots_of(json.loads(members["qmix.json"]))
    name = next(f"arrays/{node[key]['number']}.npy" for node, key in slots if key == field)
    return packed(members | {name: change(members[name])})


def with_values(field, change):
    return with_array(field, lambda body: npy(change(np.load(io.BytesIO(body)))))


def with_document(change, method=zipfile.ZIP_DEFLATED):
    members = members_of(LINEAR)
    return packed(members | {"qmix.json": change(members["qmix.json"])}, method)


def claiming(content, size):
    """Make the document's entry in the zip file's directory claim this unpacked size."""
    at = content.index(b"PK\x01\x02") + 24
    return content[:at] + struct.pack("<I", size) + content[at + 4 :]


def slots_of(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from slots_of(node[key])


HUGE = {"type": "range", "limits": [0, 10**10, 1], "name": None}
SCOPE = "design", "coding", "scope"
DAMAGE = {
    "open bracket": lambda: with_array("y", lambda body: body.replace(b": (", b":((")),
    "huge shape": lambda: with_array("y", lambda b: b.replace(b"(108,), }    ", b"(9999999999,)}")),
    "trailing bytes": lambda: with_array("y", lambda body: body + bytes(10**6)),
    "many zeros": lambda: with_values("y", lambda y: np.zeros(3_000_000)),
    "long trace": lambda: with_values("trace", lambda trace: np.zeros((500_000, 8))),
    "short params": lambda: with_values("params", lambda params: params[1:]),
    "text for numbers": lambda: with_values("cov", lambda cov: cov.astype(str)),
    "objects": lambda: with_values("cov", lambda cov: cov.astype(object)),
    "byte order": lambda: with_array("cov", lambda body: body.replace(b"<f8", b">f8")),
    "lost rows": lambda: with_values("order", lambda order: order // 2),
    "falling offsets": lambda: with_values("offsets", lambda offsets: offsets[::-1]),
    "padding": lambda: with_document(lambda text: text + b" " * 40_000_000),
    "hidden padding": lambda: claiming(with_document(lambda t: t + b" " * 40_000_000), 10_000),
    "huge claim": lambda: claiming(with_document(bytes), 2**31),
    "bzip2": lambda: with_document(bytes, zipfile.ZIP_BZIP2),
    "deep nesting": lambda: with_document(lambda text: b"[" * 200_000),
    "many values": lambda: with_document(lambda text: b"[" + b"[]," * 1_100_000 + b"0]"),
    "many arrays": lambda: with_document(lambda t: t.replace(b'"arrays": ', b'"arrays": 99999')),
    "huge labels": lambda: with_value("design", "layout", "labels", value=HUGE),
    "huge tuple": lambda: with_value(*SCOPE, value={"type": "tuple", "items": HUGE}),
    "huge levels": lambda: with_value(*SCOPE, value={"type": "multiindex", "levels": [HUGE]}),
    "array reused": lambda: with_value(*SCOPE, value={"type": "array", "number": 0}),
    "huge formula": lambda: with_value("design", "coding", "fixed", value=HUGE),
    "other group": lambda: with_value("design", "coding", "group", value=["x"]),
    "no fits": lambda: with_value("values", -1, value=[]),
    "text for a count": lambda: with_value("fits", 0, "solution", "n_free", value="8"),
    "no such errors": lambda: with_value("fits", 0, "uncertainty", "cov_type", value="other"),
}


@pytest.mark.parametrize("damaged", DAMAGE.values(), ids=DAMAGE)
def test_damage_is_refused_in_little_memory(damaged, tmp_path):
    load = qmix.load
    (tmp_path / "fit.qmix").write_bytes(damaged())
    tracemalloc.start()
    try:
        with pytest.raises(qmix.StorageError, match="cut off or damaged"):
            load(tmp_path / "fit.qmix")
        assert tracemalloc.get_traced_memory()[1] < 23_000_000  # Under any of the large members.
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore")  # The fit is stopped at once, and the response has ties.
def test_a_design_of_nearly_all_zeros_opens_however_it_is_packed(tmp_path, monkeypatch):
    data = pd.DataFrame({"arm": np.arange(2400) // 4, "y": np.arange(2400) % 4})
    model = qmix.lqmm("y ~ C(arm)", data)
    res = model.fit(cov_type="none", maxiter=0)
    monkeypatch.setattr(archive, "_FREE_BYTES", 0)  # As if the file were far larger.
    res.save(path := tmp_path / "fit.qmix")
    members = members_of(path)
    path.write_bytes(packed(members))
    assert sum(map(len, members.values())) > 250 * path.stat().st_size
    np.testing.assert_array_equal(qmix.load(path).model.exog, model.exog)


def test_a_fit_that_would_pack_past_the_limit_is_saved_unpacked(tmp_path, monkeypatch):
    table = [1.0, 2.0, 4.0, *[0.0] * 100_000]  # noqa: F841
    data = panel_data().eval("k = id % 3")
    res = qmix.lqmm("y ~ np.take(table, k) + (1 | id)", data).fit()
    monkeypatch.setattr(archive, "_FREE_VALUES", 0)
    res.save(tmp_path / "fit.qmix")
    assert (tmp_path / "fit.qmix").stat().st_size > 500_000
    assert qmix.load(tmp_path / "fit.qmix").predict(data).equals(res.predict(data))


def test_groups_with_an_empty_name_are_no_damage(tmp_path):
    data = panel_data()
    res = qmix.LinearQuantileMixed(data.y, data[["t"]], data.id.rename("")).fit()
    res.save(tmp_path / "fit.qmix")
    assert list(qmix.load(tmp_path / "fit.qmix").ranef().index) == sorted(set(data.id))


def test_what_could_not_be_opened_is_not_saved(tmp_path):
    fits = [qmix.lqmm(formula, panel_data()).fit() for formula in ("y ~ t", "y ~ t + x")]
    with pytest.raises(qmix.StorageError, match="cannot be saved: params has the shape"):
        qmix.QuantileProcess(fits).save(tmp_path / "fit.qmix")
    assert not list(tmp_path.iterdir())


STRAYS = [None, True, 0, -1, 1, 7, 10**15, 10**400, 0.5, 1e308, "", "x", [], [0], [[]], {}, HUGE]
STRAYS += [{"type": "float", "text": "nan"}, {"type": "dict", "keys": [], "values": []}]
ARRAY_CHANGES = [
    lambda array: array[1:],
    lambda array: array[..., 1:],
    lambda array: array[:0],
    lambda array: array[None],
    lambda array: array.ravel(),
    lambda array: array.T.copy(),
    lambda array: np.concatenate([array, array]),
    lambda array: np.zeros(()),
    *(lambda array, to=to: np.zeros(array.shape, to) for to in ("f2", "c16", "U1", "M8[s]", "V8")),
    lambda array: array.astype(float) if array.dtype.kind == "i" else np.ones(array.shape, int),
    lambda array: array + 100 if array.dtype.kind == "i" else array[:1],
]


def with_a_byte_changed(body, rng, among):
    at = rng.randrange(min(among, len(body)))
    return body[:at] + rng.choice([b"", b"9", b"(", b"-", rng.randbytes(1)]) + body[at + 1 :]


def mutated(path, rng):
    """Return the file with one fault, and words to find the fault by."""
    members = members_of(path)
    kind = rng.choice(["zip", "header", "array", "array", "value", "value", "value", "removal"])
    name = rng.choice(sorted(members.keys() - {"qmix.json"}))
    if kind == "zip":
        return with_a_byte_changed(path.read_bytes(), rng, 10**9), kind
    if kind == "header":
        members[name] = with_a_byte_changed(members[name], rng, 90)
    elif kind == "array":
        members[name] = npy(rng.choice(ARRAY_CHANGES)(np.load(io.BytesIO(members[name]))))
    else:
        document = json.loads(members["qmix.json"])
        node, name = rng.choice(list(slots_of(document)))
        kind = f"{kind} of {node[name]!s:.60}"
        if kind.startswith("removal"):
            del node[name]
        else:
            node[name] = rng.choice(STRAYS)
        members["qmix.json"] = json.dumps(document)
    return packed(members), f"{kind} at {name}"


def use(loaded, new):
    fit = next(iter(loaded)) if isinstance(loaded, qmix.QuantileProcess) else loaded
    assert loaded.summary().as_html()
    for step in (
        lambda: fit.get_prediction(new, level="group").summary_frame(),
        lambda: fit.ranef(),
        lambda: fit.wald_test_terms(),
        lambda: fit.df_model,
        lambda: fit.resid,
    ):
        # A formula that was changed into another is noticed only when it is run.
        with contextlib.suppress(qmix.QmixError):
            step()


@pytest.mark.slow
@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_a_file_with_any_fault_is_refused_or_else_works(path, tmp_path):
    new = json.loads(path.with_suffix(".json").read_text())["new"]
    refused = 0
    failures = []
    for seed in range(ROUNDS):
        content, fault = mutated(path, random.Random(f"{path.stem} {seed}"))
        (tmp_path / "fit.qmix").write_bytes(content)
        with warnings.catch_warnings(action="ignore"):
            try:
                use(qmix.load(tmp_path / "fit.qmix"), new)
            except qmix.StorageError:
                refused += 1
            except Exception as error:
                failures.append(f"seed {seed}, {fault}: {error!r:.100}")
    assert not failures, "\n".join(failures)
    assert refused > ROUNDS / 2


FORECASTING = {
    "nested": lambda data: qmix.lqmm("y ~ x + (1 | site/id)", data).fit(),
    "crossed": lambda data: qmix.lqmm("y ~ x + (1 | id) + (1 | rater)", data).fit(),
    "mixture": lambda data: qmix.fmqr("y ~ x + (1 | id)", data).fit(cov_type="none", n_starts=2),
    "times": lambda data: qmix.lqmm("y ~ x + (1 | id)", data).fit(),
}


def mutated_part(members, part, rng):
    """Return the file with one fault in its lessons, or in its rows' times."""
    document = json.loads(members["qmix.json"])
    named = (node[key] for node, key in slots_of(document) if isinstance(node[key], dict))
    top = next(each for each in named if each.get("type") == part)
    top = top["times"] if part == "rows" else top
    node, key = rng.choice([slot for slot in slots_of(top) if slot[1] != "type"])
    fault = f"{key}: {node[key]!s:.60}"
    if key == "number":
        name = f"arrays/{node[key]}.npy"
        array = rng.choice(ARRAY_CHANGES)(np.load(io.BytesIO(members[name])))
        return packed(members | {name: npy(array)}, zipfile.ZIP_STORED), fault
    if rng.random() < 0.25:
        del node[key]
    else:
        node[key] = rng.choice(STRAYS)
    return packed(members | {"qmix.json": json.dumps(document)}, zipfile.ZIP_STORED), fault


@pytest.mark.parametrize("name", FORECASTING)
def test_a_fault_in_what_forecasts_need_is_refused_or_else_works(name, tmp_path):
    data = panel_data().eval("site = id // 3").eval("rater = (id + t) % 11")
    data["y"] += data.site % 4 + data.rater % 3 + 10
    path = tmp_path / "fit.qmix"
    FORECASTING[name](data).save(path, remove_data=name != "times")
    members = members_of(path)
    new = data.iloc[:12].eval("id = id + 100")
    refused = 0
    failures = []
    for seed in range(ROUNDS):
        part = "rows" if name == "times" else "lessons"
        content, fault = mutated_part(members, part, random.Random(f"{name} {seed}"))
        path.write_bytes(content)
        with warnings.catch_warnings(action="ignore"):
            try:
                loaded = qmix.load(path)
                loaded.forecast(pd.concat([data.iloc[:3], new]))
                loaded.centile(new, history=new, time="t")
            except qmix.StorageError:
                refused += 1
            except Exception as error:
                failures.append(f"seed {seed}, {fault}: {error!r:.100}")
    assert not failures, "\n".join(failures)
    assert refused > ROUNDS / 2
