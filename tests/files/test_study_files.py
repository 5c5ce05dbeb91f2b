"""Study files as people save them, and what a slip in one is answered with."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from studies import design, influence, shipped, shipped_text

import fevaldesign as fd
from fevaldesign.study.study import fingerprint

TEXT = shipped_text("projectile")
MODEL = """
import fevaldesign as fd
from physics import law

def build(power=2):
    return fd.FunctionModel({"q": lambda x: law(x) ** power})

ready = build()
"""


def load(folder, text):
    path = folder / "study.toml"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return fd.load_study(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    text = ("# at 20 \N{DEGREE SIGN}C\n" + TEXT).replace("\n", newline)
    assert fingerprint(load(tmp_path, text.encode(encoding))) == fingerprint(shipped("projectile"))


SLIPS = [
    ("m = [1, 5]", "m = [5, 1]", r"lab.m: the bounds are reversed. Write \[1, 5\]"),
    ("m = [1, 5]", "m = [1, inf]", "lab.m: .*not finite"),
    ("m = [1, 5]", "m = [nan, 5]", "lab.m: .*not finite"),
    ("m = [1, 5]", "m = [1, 2, 5]", "lab.m: .*values"),
    ("m = [1, 5]", "m = { value = [1] }", "lab.m: .*Did you mean 'values'"),
    ("m = [1, 5]", "m = { values = [] }", "lab.m: .*at least one"),
    ("m = [1, 5]", "", "lab.m: the control 'm' is missing from the lab"),
    ("v0 = [10, 120]", "V0 = [10, 120]", "lab.V0: .*Did you mean 'v0'"),
    ("v0 = [10, 120]", "v0 = [10, 120]\nmu = 1", "lab.mu: 'mu' is not a control"),
    ("v0 = 100 ", "vo = 100 ", "prediction.vo: 'vo' is not an input"),
    ("v0 = 100 ", 'v0 = "100" ', "prediction.v0: .*no quotes"),
    ("v0 = 100 ", "v0 = true ", "prediction.v0: .*not a number"),
    ("v0 = 100 ", "v0 = 100,5 ", "line 16.*decimal point"),
    ("v0 = 100 ", "v0 = 100\nv0 = 1 ", "line 17.*once"),
    ("v0 = 100 ", "v0 = 100\ng = 9 ", "parameters.g: it is also a control"),
    ('"apex"', '"apx"', "qoi: .*Did you mean 'apex'"),
    ('"apex"', '"altitude"', "qoi: 'altitude' takes 't'"),
    (
        '"apex"',
        "\N{LEFT DOUBLE QUOTATION MARK}apex\N{RIGHT DOUBLE QUOTATION MARK}",
        "straight quotes",
    ),
    ('qoi = "apex"', "", "qoi: it is missing"),
    ('= "projectile"', '= "projectil"', "model: .*Did you mean 'projectile'"),
    ('= "projectile"', '= "absent.py:model"', "model: there is no file"),
    ('model = "projectile"', "", "model: it is missing"),
    ("seed = 0", "sead = 0", "sead: unknown key. Did you mean 'seed'"),
    ("seed = 0", "seed = -1", "seed: .*negative"),
    ("seed = 0", "seed = 0.5", "seed: .*whole number"),
    ("seed = 0", "samples = 10", r"samples: .*Move it into the table \[sampling\]"),
    ("seed = 0", 'scaling = "logs"', "scaling: .*Did you mean 'log'"),
    ("seed = 0", "scaling = { m = 0 }", "scaling: .*not positive"),
    ("seed = 0", "scaling = { mass = 1 }", "scaling.mass: .*not an input"),
    ("seed = 0", 'constraints = ["m < q"]', "constraints: 'q' is not a control"),
    ("seed = 0", 'constraints = ["m == 2"]', r"constraints\[1\]: .*not an inequality"),
    ("seed = 0", "constraints = [\"open('f') < 1\"]", "is not allowed"),
    ("seed = 0", "sampling = { samples = 1e12 }", "sampling.samples: .*10000000"),
    ("seed = 0", 'sampling = { method = "sobel" }', "sampling.method: .*Did you mean 'sobol'"),
    ("seed = 0", "model_options = { drag = 1 }", "model_options.drag: unknown key"),
    ("seed = 0", "tolerances = { g = 1 }", "tolerances.g: 'g' is not a control"),
    ("threshold = 0.9", 'norm = "frobenius"', "validation.norm: .*above the first"),
    ("threshold = 0.9", "treshold = 0.9", "validation.treshold: .*Did you mean 'threshold'"),
    ("sd = 0.01", "sd = -0.01", "parameters.g: sd is -0.01"),
    ("sd = 0.01", "std = 0.01", "parameters.g: unknown key 'std'. Did you mean 'sd'"),
    ('"normal", mean = 9', '"norml", mean = 9', "parameters.g: .*Did you mean 'normal'"),
    ("g = {", "# g = {", "qoi: 'apex' takes 'g', which the study does not set"),
    ("[observables.altitude]", "[observables.altitud]", "Did you mean 'altitude'"),
    ("[observables.altitude]", "[observable.altitude]", "Did you mean 'observables'"),
    ("altitude]\nt = [0, 20]", "altitude]", "observables.altitude.t: 'altitude' takes 't'"),
    ("altitude]\nt = [0, 20]", "altitude]\nT = [0, 20]", "altitude.T: .*Did you mean 't'"),
    ("altitude]\nt = [0, 20]", "altitude]\nt = [20, 0]", "observables.altitude.t: .*reversed"),
    (
        "altitude]\nt = [0, 20]",
        "altitude]\nt = { lower = 0, upper = 1, points = 1e9 }",
        "1,000,000",
    ),
]


@pytest.mark.parametrize(("right", "wrong", "words"), SLIPS)
def test_slips_name_the_file_the_key_and_the_cure(tmp_path, right, wrong, words):
    assert right in TEXT
    with pytest.raises(fd.InputError, match=rf"study\.toml: .*{words}"):
        design(load(tmp_path, TEXT.replace(right, wrong, 1)))


@settings(max_examples=200)
@given(
    line=st.sampled_from([line for line in TEXT.splitlines() if " = " in line]),
    value=st.recursive(
        st.sampled_from(["1", "-1", "0", "1e400", '"a"', "true", "1979-05-27", "9" * 400]),
        lambda inner: (
            st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]")
            | st.tuples(st.sampled_from(["values", "distribution", "file", "lower"]), inner).map(
                lambda pair: "{{ {} = {} }}".format(*pair)
            )
        ),
        max_leaves=4,
    ),
)
def test_any_value_is_read_or_refused(tmp_path_factory, line, value):
    text = TEXT.replace(line, f"{line.split(' = ')[0]} = {value}", 1)
    try:
        assert load(tmp_path_factory.mktemp("any"), text).qoi == "apex"
    except fd.InputError as error:
        assert "study.toml: " in str(error)


def test_influence_needs_no_lab(tmp_path):
    assert influence(load(tmp_path, TEXT[: TEXT.index("[lab]")])).prediction.qoi.mean > 0


def test_oversized_study(tmp_path):
    with pytest.raises(fd.InputError, match="16 MiB"):
        load(tmp_path, b"#" * (17 * 2**20))


@pytest.fixture
def own_model(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "physics.py").write_text("def law(x):\n    return x\n")

    def study(name, more=""):
        return load(tmp_path, f'model = "model.py:{name}"\nqoi = "q"\nprediction.x = 2\n{more}')

    return study


def test_model_files_and_their_neighbours(tmp_path, own_model):
    assert influence(own_model("ready")).prediction.qoi.mean == 4
    assert influence(own_model("build", "model_options.power = 3")).prediction.qoi.mean == 8
    before = fingerprint(own_model("build"))
    assert fingerprint(own_model("build")) == before
    assert fingerprint(own_model("build", "model_options.power = 3")) != before
    (tmp_path / "physics.py").write_text("def law(x):\n    return 3 * x\n")
    assert influence(own_model("ready")).prediction.qoi.mean == 36
    assert fingerprint(own_model("build")) != before


@pytest.mark.parametrize(
    ("name", "more", "words"),
    [
        ("redy", "", "Did you mean 'ready'"),
        ("fd", "", "gives a module"),
        ("ready", "model_options.power = 3", "takes no options"),
        ("build", "model_options.powr = 3", "model_options.powr: .*Did you mean 'power'"),
    ],
)
def test_wrong_model_entries(own_model, name, more, words):
    with pytest.raises(fd.InputError, match=words):
        own_model(name, more)


@pytest.mark.parametrize("source", ["\n1 / 0", "\ndef (", "\nraise SystemExit(0)"])
def test_model_file_that_fails(tmp_path, own_model, source):
    (tmp_path / "model.py").write_text(source)
    with pytest.raises(fd.InputError, match=r"study.toml: model: .*model.py, line 2"):
        own_model("ready")


def test_fingerprint_follows_closures_and_distributions():
    def study(factor, sd):
        model = fd.FunctionModel({"q": lambda x, k: factor * x * k})
        return fd.Study(
            model=model, parameters={"k": {"distribution": "normal", "mean": 0, "sd": sd}}
        )

    prints = [fingerprint(study(*arguments)) for arguments in [(1, 1), (1, 1), (2, 1), (1, 2)]]
    assert prints[0] == prints[1]
    assert len(set(prints)) == 3


def test_joint_samples_from_a_file(tmp_path):
    (tmp_path / "draws.csv").write_text("g,mu\n9.8,-11\n9.9,-12\n")
    lines = [line for line in TEXT.splitlines() if not line.startswith(("g =", "mu ="))]
    entry = json.dumps({"distribution": "samples", "file": "draws.csv"}).replace(":", " =")
    text = "\n".join(lines).replace("[parameters]", f"[parameters]\ng = {entry}\nmu = {entry}")
    study = load(tmp_path, text)
    each = [influence(study, parameters={"g": g, "mu": mu}) for g, mu in [(9.8, -11), (9.9, -12)]]
    mean = sum(result.prediction.matrix for result in each) / 2
    assert influence(study).prediction.matrix == pytest.approx(mean)


def test_example_keeps_an_edited_file(tmp_path):
    path = fd.example("projectile", tmp_path)
    assert fd.example("projectile", tmp_path) == path
    path.write_text("# mine")
    with pytest.raises(fd.InputError, match="exists and differs"):
        fd.example("projectile", tmp_path)
    assert path.read_text() == "# mine"
