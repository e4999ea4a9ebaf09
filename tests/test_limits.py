"""Huge input is refused in words that fit the cause, and parameter files survive damage."""

import json
import re
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import chebeq
import fragile
from chebeq import _limits
from chebeq._cli.main import main
from chebeq._files import export
from chebeq._files.parameter_file import read_parameters
from chebeq_models import LongRunRisk
from fragile import Fragile

ROOT = Path(__file__).parents[1]


def test_the_manual_lists_every_limit():
    rows = re.findall(r"^\|.*\| (.*) \| ([\d,]+) \|$", (ROOT / "docs" / "limits.md").read_text("utf-8"), re.MULTILINE)
    limits = [limit for limit in vars(_limits).values() if isinstance(limit, _limits.Limit)]
    assert [(re.split("[,:]", unit)[0], most) for unit, most in rows] == [(x.unit, f"{x.most:,}") for x in limits]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("parameters") / "p.txt"

    def read(content, model=LongRunRisk):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_parameters(model, str(path))

    return read


HUGE = {
    "size": ("#" * 250_001, "more than 250,000 bytes"),
    "nested lists": ("gamma = " + "[" * 100_000, "line 1 has more than 20 levels of nesting"),
    "nested objects": ('{"a":' * 900, "levels of nesting"),
    "dotted name": ("a." * 100_000 + "a = 1", "levels of nesting"),
    "dotted heading": ("[" + '"a".' * 50_000 + "a]", "levels of nesting"),
    "keys": ("".join(f"k{i} = 1\n" for i in range(1001)), "more than 1,000 keys"),
    "headings": ("".join(f"[k{i}]\n" for i in range(20_000)), "more than 1,000 keys"),
    "repeated keys": ("{" + '"a":1,' * 40_000 + '"a":1}', "more than 1,000 keys"),
    "long whole number": ("\ngamma = " + "9" * 5000, "line 2 has more than 100 characters in one number"),
    "long number in JSON": ('{"gamma": 1' + "0" * 400 + "}", "characters in one number"),
    "long number in quotes": ('gamma = "' + "1" * 200_000 + '"', "characters in one number"),
    "spaces": ("gamma = x" + " " * 200_000 + "y", "characters in one number"),
    "spaces and no value": ("gamma" + " " * 200_000 + "y", "line 1: cannot read"),
    "digits in broken JSON": ('{"a": "' + "1" * 200_000 + '" x}', "not valid JSON"),
    "quotes": ("'''" + "''x" * 80_000, "cannot read"),
    "long list": ("gamma = [" + "1," * 5000 + "]", "gamma: .* is not a number"),
    "long name": ("g" * 200_000 + " = 1", "There is no LongRunRisk parameter 'ggg"),
}


@pytest.mark.parametrize(("content", "message"), HUGE.values(), ids=HUGE)
def test_a_huge_parameter_file_gets_a_short_answer(content, message, read):
    with pytest.raises(chebeq.InputError, match=message) as caught:
        read(content)
    assert len(str(caught.value)) < 600


def test_comments_strings_and_spaces_count_only_as_bytes(read):
    comment = "# " + "=[.9" * 2000 + "9" * 200
    assert read(f"{comment}\nvariance = sqrt{' ' * 100_000};{comment}\ngamma = 7") == {"variance": "sqrt", "gamma": 7}
    assert read(f"log = '''\n{comment}'''\nfault = \"\\\"{'[' * 30}\"", Fragile)["fault"] == '"' + "[" * 30


@pytest.mark.skipif(sys.platform != "linux", reason="reads /dev/zero")
def test_an_endless_parameter_file_is_refused():
    with pytest.raises(chebeq.InputError, match="250,000 bytes"):
        read_parameters(LongRunRisk, "/dev/zero")


@pytest.mark.parametrize(
    ("content", "message"),
    [("gamma = 10²", "not a number"), ('variance = "sqrt" x', "cannot read"), ("[a]\ngamma = .5\n[b]", "line 3")],
)
def test_doubtful_lines_are_refused(content, message, read):
    with pytest.raises(chebeq.InputError, match=message):
        read(content)


def test_greek_names_in_a_parameter_file(read):
    @dataclass(frozen=True)
    class Greek(chebeq.Model):
        ϕ: float = 0.0
        µ: float = 0.0
        weights: tuple = ()

    expected = {"φ": 1, "μ": 2}
    assert read("ϕ = 1\nµ = 2\nweights = [1,\n 2]", Greek) == expected | {"weights": [1, 2]}
    assert read('{"ϕ": 1, "µ": 2}', Greek) == read("phi = 1.;\nmu = 2", Greek) == expected
    assert read("γ = 7") == {"gamma": 7}


VALUES = {"gamma": 7.5, "rho": 0.025, "variance": "sqrt"}
FILES = [
    "# A calibration\n[parameters]\ngamma = 7.5\nrho = 2.5e-2  # a year\nvariance = 'sqrt'\n",
    "gamma = 7.5;\nrho = .025;\nvariance = sqrt\n",
    json.dumps(VALUES, indent=1),
]
# None of these can turn one number or name into another, so a file that is read must give the values that it had.
JUNK = st.text(st.sampled_from(" \t\r\n\0\ufeff\xa0[]{}\"'\\=,;:%é²"), min_size=1, max_size=3)


@settings(max_examples=400)
@given(
    st.sampled_from(FILES), st.lists(st.tuples(st.floats(0, 1), JUNK, st.sampled_from([1, 1, 30, 3000])), max_size=2)
)
def test_junk_in_a_parameter_file_is_refused_or_harmless(read, text, insertions):
    for place, junk, times in insertions:
        text = text[: int(place * len(text))] + junk * times + text[int(place * len(text)) :]
    try:
        model = LongRunRisk(**read(text))
    except chebeq.InputError as error:
        assert insertions and len(str(error)) < 1000
    else:
        assert model == LongRunRisk(**VALUES)


@settings(max_examples=200)
@given(
    st.sampled_from(FILES),
    st.sampled_from(["utf-8", "utf-16", "utf-32"]),
    st.floats(0, 1),
    st.integers(0, 9),
    st.binary(max_size=4),
)
def test_any_bytes_give_parameters_or_an_input_error(read, text, encoding, place, lost, new):
    raw = text.encode(encoding)
    index = int(place * len(raw))
    try:
        found = read(raw[:index] + new + raw[index + lost :])
    except chebeq.InputError as error:
        assert lost or new, error
    else:
        assert found == VALUES or lost or new
        assert found.keys() <= VALUES.keys()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--vary k=0:1:1000 --vary scale=0:1:1000 --vary bad=1,2", "--vary counts has more than 1,000,000 points"),
        ("--vary k=0:1:1e300", "more than 1,000,000 points"),
        ("--vary k=0:inf:3", "FIRST:LAST:COUNT"),
        ("--vary k=1,2 --vary K=3", "gives k twice"),
        ("--vary k=1,2 --workers 100000", "more than 1,024 processes"),
        ("--vary k=1,2 --grid " + "9" * 5000, "characters in one number"),
        ("--vary k=1,2 --export " + "x" * 5000 + ".csv", "Cannot write"),
    ],
    ids=lambda text: text[:40],
)
def test_huge_flags(flags, message, capsys):
    assert main(["sweep", fragile.__file__, *flags.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "values", [{"k": range(10**30)}, {"k": range(10**12)}, {"k": range(2000), "scale": range(2000)}]
)
def test_a_huge_sweep(values):
    with pytest.raises(chebeq.InputError, match="more than 1,000,000 points"):
        chebeq.sweep(Fragile(), values)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"paths": 400_000_000}, "more than 10,000,000 paths"),
        ({"paths": 10**400}, "more than 10,000,000 paths"),
        ({"max_step": 1e-320}, "steps on each path"),
        ({"paths": 10**6, "max_step": 1e-6}, "steps on all paths together"),
        ({"paths": 10**6, "times": np.linspace(0, 1, 1000)}, "need 8 GB of memory"),
        ({"max_step": "1"}, "max_step a number"),
    ],
)
def test_a_huge_simulation(options, message, i_theory):
    with pytest.raises(chebeq.InputError, match=message):
        chebeq.simulate(i_theory, **{"times": [1], "seed": 0} | options)


@pytest.mark.parametrize("name", ["grid.csv", "grid.mat"])
def test_a_huge_export(name, by2004, tmp_path):
    for points in (np.linspace(0, 0.02, 100_000), range(10**12), np.broadcast_to(0.01, (10**6, 10**6))):
        with pytest.raises(chebeq.InputError, match="more than 100,000,000 numbers"):
            by2004.export(tmp_path / name, at={"mu": points, "sigma": np.linspace(0.5, 1.5, 100_000)})
    with pytest.raises(chebeq.InputError, match="a list of numbers"):
        by2004.export(tmp_path / name, at={"mu": [[0], [0, 1]]})
    assert list(tmp_path.iterdir()) == []


def test_an_export_in_chunks_is_the_same(by2004, tmp_path, monkeypatch):
    from scipy.io import loadmat

    at = {"mu": np.linspace(0, 0.02, 5), "sigma": [0.8, 1.0, 1.2]}
    monkeypatch.setattr(export, "_CHUNK", 4)
    for name in ("grid.csv", "grid.mat"):
        by2004.export(tmp_path / name, outputs=["G"], at=at)
    expected = by2004["G"](mu=at["mu"][:, None], sigma=at["sigma"])
    np.testing.assert_allclose(loadmat(tmp_path / "grid.mat", simplify_cells=True)["values"]["G"], expected)
    np.testing.assert_allclose(np.loadtxt(tmp_path / "grid.csv", delimiter=",", skiprows=1)[:, 2], expected.ravel())
