"""A saved file is checked as it loads: it gives a solution that works, or an InputError that names the fault."""

import copy
import io
import json
import tracemalloc
import zipfile
from contextlib import suppress
from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import chebeq
from chebeq import _limits
from chebeq._files.structure import _ARITIES
from chebeq._model.operations import OPERATIONS
from leland import Leland

DATA = Path(__file__).parent / "data"
PIECE = ("estimate", "best", "pieces", 0)


def opened(path):
    with np.load(path) as file:
        arrays = dict(file)
    return json.loads(arrays.pop("header").tobytes()), arrays


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "run.npz"
    chebeq.solve(Leland(), tol=1e-4).save(path)
    return {"mesh": opened(path)} | {
        name: opened(DATA / f"version_1_{name}.npz") for name in ("claims", "spline", "loglinear")
    }


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("damaged") / "run.npz"

    def load(header, arrays):
        text = header if isinstance(header, bytes) else json.dumps(header).encode()
        np.savez(path, header=np.frombuffer(text, np.uint8), **arrays)
        return chebeq.load(path)

    return load


def changed(header, place, value):
    header = copy.deepcopy(header)
    holder = reduce(getitem, place[:-1], header)
    if value is ...:
        del holder[place[-1]]
    else:
        holder[place[-1]] = value(holder[place[-1]]) if callable(value) else value
    return header


def with_term(term):
    return lambda terms: [*terms, term]


FAULTS = {
    "negative safety": (("estimate", "safety"), -4, "estimate.safety should be a finite number, at least 1, not -4"),
    "NaN safety": (("estimate", "safety"), float("nan"), "estimate.safety"),
    "negative carry": (("estimate", "carry"), -1, "estimate.carry"),
    "too few arguments": (("model", "terms"), with_term(["add", 0]), "gives add the wrong number of arguments"),
    "too many arguments": (("model", "terms"), with_term(["exp", 0, 1]), "gives exp the wrong number of arguments"),
    "backward index": (("model", "terms"), with_term(["exp", -1]), "refers to no earlier term"),
    "unknown operation": (("model", "terms"), with_term(["eval", 0]), "unknown operation"),
    "unknown state": (("model", "terms"), with_term(["state", "y"]), "should be one of mu, sigma"),
    "high derivative": (("model", "terms"), with_term(["jet", "v", ["mu"] * 500]), "12 orders in one derivative"),
    "many terms": (("model", "terms"), lambda t: t + [["exp", 0]] * 100_000, "100,000 terms"),
    "many jets": (("model", "terms"), lambda t: t + [["jet", "v", []]] * 4000, "terms times unknowns"),
    "huge grid": (("settings", "grid"), [3000, 3000], "settings.grid is far larger"),
    "one drift": (("model", "drift", 1), ..., "model.drift should be a list of 2"),
    "no outputs": (("model", "outputs"), {}, "lacks states, equations or outputs"),
    "no pieces": (("estimate", "coarser", 0, "pieces"), [], r"coarser\[0\].pieces is empty"),
    "no comparisons": (("estimate", "coarser"), [], "no other grid to compare with"),
    "reversed bounds": ((*PIECE, "axes", 0, "bounds"), [1, -1], "increasing order"),
    "huge spline degree": ((*PIECE, "spline"), [10**6, 0], "from 1 to 15"),
    "missing series": ((*PIECE, "series"), {}, "is missing"),
    "shared series": (("estimate", "coarser"), lambda own: own * 2, "is used twice"),
    "text for a version": (("version",), "1", "is not a version"),
    "long header": (("warnings",), ["x" * 5_000_000], "5,000,000 bytes in its header"),
}


@pytest.mark.parametrize(("place", "value", "message"), FAULTS.values(), ids=FAULTS)
def test_a_faulty_header_is_named(place, value, message, files, load):
    header, arrays = files["claims"]
    with pytest.raises(chebeq.InputError, match=message):
        load(changed(header, place, value), arrays)


def test_deep_nesting_is_damage(load):
    with pytest.raises(chebeq.InputError, match="damaged"):
        load(b"[" * 100_000, {})


def test_every_operation_has_an_arity():
    assert _ARITIES.keys() == OPERATIONS.keys() - {"at"}  # whose arity goes by the states
    with np.errstate(all="ignore"):
        assert all(np.ndim(OPERATIONS[name](*[0.5] * count)) == 0 for name, count in _ARITIES.items())


def claiming(header, arrays, shapes, path):
    """A small file whose arrays claim these shapes, and hold nothing."""
    with zipfile.ZipFile(path, "w") as file:
        for name, array in {"header": np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays}.items():
            content = io.BytesIO()
            if name in shapes:
                np.lib.format.write_array_header_1_0(
                    content, {"descr": "<f8", "fortran_order": False, "shape": shapes[name]}
                )
            else:
                np.save(content, array)
            file.writestr(f"{name}.npy", content.getvalue())
            if shapes.get(name) and name != "series_1":  # the list of members agrees with the claim
                file.filelist[-1].file_size += 8 * int(np.prod(shapes[name]))
    return path


@pytest.mark.parametrize(
    ("source", "shapes", "message"),
    [
        ("claims", {"series_0": (60_000, 2)}, "5,000 coefficients along one state"),
        ("claims", {"series_0": (20_000, 20_000)}, "50,000,000 coefficients"),
        ("claims", {"series_0": (4000, 4000)}, "values behind one error bar"),
        ("claims", {"series_1": (60_000, 60_000)}, "does not hold its shape"),
        ("claims", {"series_0": (30,)}, "wrong shape"),
        ("claims", {"series_0": (30, 30)}, "damaged"),
    ],
)
def test_a_small_file_cannot_ask_for_much_memory(source, shapes, message, files, tmp_path):
    path = claiming(*files[source], shapes, tmp_path / "run.npz")
    tracemalloc.start()
    try:
        with pytest.raises(chebeq.InputError, match=message):
            chebeq.load(path)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("array", "message"), [(np.full((9, 9), np.nan), "not finite"), (np.ones((9, 9), int), "holds int")]
)
def test_a_series_holds_finite_numbers(array, message, files, load):
    header, arrays = files["claims"]
    with pytest.raises(chebeq.InputError, match=message):
        load(header, arrays | {"series_0": array})


def test_too_many_arrays(tmp_path):
    with zipfile.ZipFile(tmp_path / "run.npz", "w") as file:
        for k in range(10_001):
            file.writestr(str(k), "")
    with pytest.raises(chebeq.InputError, match="10,000 arrays"):
        chebeq.load(tmp_path / "run.npz")


def test_what_could_not_be_loaded_is_not_saved(i_theory, tmp_path, monkeypatch):
    monkeypatch.setattr(_limits, "SAVED_TERMS", _limits.Limit(10, "terms", ""))
    with pytest.raises(chebeq.InputError, match=r"Cannot save .* more than 10 terms"):
        i_theory.save(tmp_path / "run.npz")
    assert list(tmp_path.iterdir()) == []


def test_a_version_1_state_keeps_its_derivatives_under_either_spelling(files, load):
    header, arrays = files["spline"]
    renamed = load(json.dumps(header).replace('"eta"', '"ϕ"').encode(), arrays)
    assert renamed["theta"].d("ϕ")(ϕ=0.3) == load(header, arrays)["theta"].d("eta")(eta=0.3) != 0


def places_in(data, place=()):
    items = data.items() if isinstance(data, dict) else enumerate(data[:6]) if isinstance(data, list) else ()
    return [found for key, item in items for found in [(*place, key), *places_in(item, (*place, key))]]


WRONG = [..., None, True, -1, 0, 1, 0.5, 10**400, 1e300, -1e300, float("nan"), "inf", "x", [], [0], [[]], {}, {"x": 1}]
WRONG += [lambda old: [old], lambda old: old * 2 if isinstance(old, list) else -1]


@settings(max_examples=300)
@given(st.data())
def test_a_changed_header_is_refused_or_works(files, load, data):
    header, arrays = files[data.draw(st.sampled_from(sorted(files)))]
    place, value = data.draw(st.sampled_from(places_in(header))), data.draw(st.sampled_from(WRONG))
    try:
        solution = load(changed(header, place, value), arrays)
    except chebeq.InputError as error:
        assert "run.npz" in str(error)
        return
    assert solution.method in repr(solution)
    at = {name: (low + high) / 2 for name, (low, high) in solution.region.items()}
    for name in solution.outputs[:2]:
        with suppress(chebeq.ChebeqError):
            assert np.isfinite(solution[name](**at)) and solution[name].error(**at) > 0


@given(st.lists(st.tuples(st.floats(0, 1, exclude_max=True), st.integers(0, 40), st.binary(max_size=8)), max_size=3))
def test_changed_bytes_are_refused_or_harmless(tmp_path_factory, changes):
    original, path = DATA / "version_1_box.npz", tmp_path_factory.getbasetemp() / "bytes.npz"
    content, at = original.read_bytes(), {"eta": 0.3, "sigma": 0.1}
    for place, lost, new in changes:
        index = int(place**0.3 * len(content))  # more of them near the end, in the list of members
        content = content[:index] + new + content[index + (lost or len(new)) :]
    path.write_bytes(content)
    try:
        found = chebeq.load(path)
    except chebeq.InputError:
        assert changes
    else:
        own, true = (solution[solution.outputs[0]] for solution in (found, chebeq.load(original)))
        assert (own(**at), own.error(**at)) == (true(**at), true.error(**at))
