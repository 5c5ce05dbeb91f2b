"""The prior: frozen, replaceable, named in each result, and fitted by a sound reweighting."""

import dataclasses
import json

import pytest
from helpers import ROOT, python
from springs import design, predict, readings, spring

import fevaldesign as fd
from fevaldesign.model_error.prior import SHIPPED_FILE


def test_it_is_frozen_and_has_the_fitted_numbers():
    prior = fd.ErrorPrior()
    assert dataclasses.asdict(prior) == json.loads(SHIPPED_FILE.read_text())
    with pytest.raises(dataclasses.FrozenInstanceError):
        prior.flaw_size = 1


def test_each_result_names_its_prior(tmp_path):
    study, mine = spring(), fd.ErrorPrior(suspect_chance=0)
    usual, own = predict(study, readings()), predict(study, readings(), prior=mine)
    assert usual.prior.name.startswith("fitted ") and own.prior.name.startswith("custom ")
    assert own.to_dict()["prior"]["numbers"]["suspect_chance"] == 0
    assert design(study, prior=mine).prior.name == own.prior.name
    assert own.prior.name in fd.save(own, tmp_path).read_text()
    assert usual.culprits[0].term == "material" == own.culprits[-1].term


@pytest.mark.parametrize(
    "numbers", [{"flaw_chance": 1.2}, {"flaw_size": -1}, {"growth": "2"}, {"length": 0}]
)
def test_a_bad_number_is_named(numbers):
    with pytest.raises(fd.InputError, match=f"prior.{next(iter(numbers))}: it is"):
        fd.ErrorPrior(**numbers)


def test_a_dictionary_is_refused_with_the_cure():
    with pytest.raises(fd.InputError, match="Give an ErrorPrior"):
        predict(spring(), readings(), prior={"flaw_size": 1})


def test_reweighted_particles_have_the_other_priors_law():
    """Particles of one prior, weighed as the fit weighs them, against draws from another."""
    script = """
import numpy as np, reweighting, problem, families, contenders as c, fevaldesign as fd
from scipy import special
from fevaldesign.model_error.statistical_model import StatisticalModel
study, rng = problem.draw_problem(families.Slab(), 1, "right").study, np.random.default_rng(0)
first = fd.ErrorPrior()
steps = reweighting._steps_of(first)
other = reweighting._prior_at(steps + rng.choice([-0.1, 0.1], len(steps)))
with c.running(study.model, progress=False) as run:
    terms = c.plan(study, first, run, rng).model.terms
def sums(prior):
    model = StatisticalModel(terms, prior)
    drawn = model.given(rng.standard_normal((200_000, model.dimension)))
    found = reweighting.sample_of("", 0, drawn, np.ones((200_000, 1)), 1, 1, 0).sums
    return list(found), np.hstack(list(found.values())).astype(float)
(laws, before), (_, after) = sums(first), sums(other)
change = reweighting.natural_parameters(laws, other) - reweighting.natural_parameters(laws, first)
spread = after.std(axis=0) + 1e-9
for weights in special.softmax(before @ change), np.full(len(before), 1 / len(before)):
    print(np.abs((weights @ before - after.mean(axis=0)) / spread).max())
"""
    printed = python("-c", script, cwd=ROOT / "benchmarks/model_error").stdout
    weighted, unweighted = map(float, printed.split())
    assert weighted < 0.02 < 0.08 < unweighted
