"""What a study with rigs accepts, and how it refuses the rest."""

import pytest
from coupons import bar, beam, coupon, model, normal, strain

import fevaldesign as fd
from fevaldesign.study.study import fingerprint


def alien(stress, viscosity):
    return stress / viscosity


def test_a_rig_that_shares_nothing_is_refused_with_what_each_has():
    rig = {"model": model(alien, suspects=()), "lab": {"stress": 1}, "observables": {"alien": {}}}
    words = r"rigs.oil: it shares no parameter .* has viscosity, and the prediction has E, modulus"
    with pytest.raises(fd.InputError, match=words):
        bar(rigs={"oil": rig}, parameters={"E": 1, "viscosity": 2})


def test_a_suspect_alone_is_enough_to_share():
    def creep(stress, viscosity, modulus):
        return stress / (viscosity * modulus(stress))

    rig = {"model": model(creep), "lab": {"stress": 1}, "observables": {"creep": {}}}
    assert bar(rigs={"oil": rig}, parameters={"E": 1, "viscosity": 2}).suspects == ("modulus",)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"rigs": {"a": coupon(), "b": coupon()}}, "rigs.b.observables.strain: another rig reads"),
        ({"rigs": {"a": coupon(lab={"stres": 1})}}, "rigs.a.lab.stres: .* mean 'stress'"),
        ({"rigs": {"a": coupon(observables={"strian": {}})}}, "rigs.a.observables.strian: "),
        ({"rigs": {"a": coupon(observables={})}}, "rigs.a.observables: it is empty"),
        ({"rigs": {"a": coupon(constraints=["pull < 1"])}}, "rigs.a.constraints: 'pull' is not"),
        ({"rigs": {"a": coupon(tolerances={"moment": 0.01})}}, "rigs.a.tolerances.moment"),
        ({"rigs": {"a": coupon(cost=0)}}, "rigs.a.cost"),
        ({"rigs": {"a": coupon(costs=1)}}, "rigs.a.costs: unknown key. Did you mean 'cost'"),
        ({"rigs": {"a": coupon(lab={"stress": 1, "E": 1})}}, "also a control of the rig 'a'"),
        ({"rigs": {"../a": coupon()}}, "cannot name a rig's data sheet"),
        ({"rigs": {"a": coupon(), "A": beam()}}, "differ only in their case"),
        ({"tolerances": {"pull": 0.01}}, "tolerances: it is for the top-level .* rigs.coupon.tol"),
        ({"model_error": {"budget": 10}}, "rigs.coupon.cost: it is missing"),
        (
            {"rigs": {"a": coupon(cost=20)}, "model_error": {"budget": 10}},
            "budget: 10 pays for no run, since the cheapest costs 20",
        ),
    ],
)
def test_a_slip_is_named_by_its_key(keys, words):
    with pytest.raises(fd.InputError, match=words):
        bar(**keys)


def test_every_rig_is_part_of_the_hash():
    def other(stress, E, modulus):
        return 2 * strain(stress, E, modulus)

    changed = [
        coupon(),
        coupon(cost=5),
        coupon(lab={"stress": [0.1, 0.9]}),
        coupon(model=fd.FunctionModel({"strain": other}, suspects=["modulus"])),
    ]
    assert len({fingerprint(bar(rigs={"a": rig})) for rig in changed}) == len(changed)
    assert fingerprint(bar().replace(parameters={"E": normal(1, 0.02)})) == fingerprint(bar())


MODELS = """
import fevaldesign as fd

def rod(length=1.0):
    return fd.FunctionModel({"sag": lambda load, E: load * length**3 / E})
"""


@pytest.fixture
def load(tmp_path):
    def load(rig):
        (tmp_path / "rod.py").write_text(MODELS)
        (tmp_path / "s.toml").write_text(
            'model = "rod.py:rod"\nqoi = "sag"\nprediction.load = 5\nparameters.E = 2\n'
            f"[rigs.small]\nlab.load = [1, 2]\nobservables.sag = {{}}\n{rig}"
        )
        return fd.load_study(tmp_path / "s.toml")

    return load


def test_a_file_builds_each_model_once_and_with_its_own_options(load):
    assert len(load("").models) == len(load('model = "rod.py:rod"').models) == 1
    study = load('model = "rod.py:rod"\nmodel_options.length = 0.5')
    assert not study.stages_prediction("small")
    point = {"load": [8.0], "E": [1.0]}
    assert [each.evaluate("sag", point).values.item() for each in study.models] == [8, 1]


@pytest.mark.parametrize(
    ("rig", "words"),
    [
        ('model = "rod.py:road"', "s.toml: rigs.small.model: rod.py defines no 'road'"),
        ('model = "rod.py:rod"\nmodel_options.lenght = 2', "rigs.small.model_options.lenght"),
        ("model_options.length = 2", "rigs.small.model: it is missing"),
        ("modle = 2", "rigs.small.modle: unknown key. Did you mean 'model'"),
    ],
)
def test_a_files_slip_names_its_rig(load, rig, words):
    with pytest.raises(fd.InputError, match=words):
        load(rig)
