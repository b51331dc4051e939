"""The sampler's own filter and simulation smoother, against the dense joint distribution."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pysem as ps
from pysem.bayes.gibbs.likelihood import SubjectLikelihoods
from pysem.multilevel.subjects import Subjects
from pysem.prediction.layout import input_layout
from pysem_tests.random_models import SETTINGS, random_case, setting_id


def likelihood_of(model):
    return SubjectLikelihoods(model._structure, Subjects(model._structure.population, model._likelihood.terms))


@pytest.mark.parametrize("setting", SETTINGS, ids=setting_id)
def test_each_subjects_likelihood_and_states(setting):
    case, rng = random_case(3, **setting), np.random.default_rng(0)
    likelihoods, theta = likelihood_of(case.model), case.model.start.to_numpy()
    expected = {labels[0][0]: -0.5 * dense.minus2ll(y, marginal=True) for labels, _, y, dense in case.series}
    assert_allclose(likelihoods.by_subject(theta), [expected[name] for name in likelihoods.subjects.index], rtol=1e-8)
    if (own := likelihoods.passes(theta)[0]) is None:
        return  # diffuse
    n, term = 600, own.layout.term
    layout, shown = input_layout(case.model._likelihood, [term]), term.shown
    draws = np.array([own.draw(rng).x[:, shown] for _ in range(n)])
    rows = layout.frame([np.arange(len(term.rows))[:, None]], [["row"]])["row"].astype(int)
    for labels, at, y, dense in case.series:
        mean, cov = dense.conditional(y)
        cells = (at[:, None] * dense.n + np.arange(dense.n)).ravel()
        x, mean, cov = draws[:, rows[labels]].reshape(n, -1), mean[cells].ravel(), cov[np.ix_(cells, cells)]
        sd = np.sqrt(np.diag(cov).clip(1e-12))
        assert np.abs((x.mean(axis=0) - mean) / sd).max() < 4.5 / np.sqrt(n)
        assert np.abs((np.cov(x.T) - cov) / np.outer(sd, sd)).max() < 4.5 * np.sqrt(2 / n)  # across time too


@pytest.mark.filterwarnings("ignore::pysem.PysemWarning")
@pytest.mark.parametrize("setting", SETTINGS[1::2], ids=setting_id)
def test_every_kind_of_model_can_be_sampled(setting):
    case = random_case(1, **setting)
    model = case.model.fix(**case.model.start.iloc[np.arange(len(case.model.start)) % 4 > 0])
    posterior = model.sample("gibbs", chains=1, draws=12, warmup=6, seed=0, progress=False)
    assert (posterior.summary()["sd"] > 0).all()
    last = posterior._sample.theta[-1]
    assert_allclose(
        -2 * posterior._sample.subjects.log_likelihood(0, last).sum(),
        model.minus2ll(dict(zip(model.start.index, last, strict=True))),
    )
    assert posterior.scores().smoothed.index.equals(case.frame.index)


def test_a_subject_has_the_likelihood_of_its_own_parameters():
    model = ps.templates.hierarchical_var(None, ["y1", "y2"], lags=2, errors="full")
    values = {name: 0.05 for name in model.start.index if "phi" in name} | {"error_cov1_2": 0.3}
    frame = model.simulate(8, subjects=40, seed=1, params=values)
    model = model.update(ps.Data(frame, subject="id"))
    population, likelihoods = model._structure.population, likelihood_of(model)
    theta = model._vector(values)
    eta = likelihoods.subjects.draw(population.full(theta), np.random.default_rng(0))
    found = likelihoods.by_subject(population.vector(theta, eta))
    for at in (0, 17, 39):
        alone = model.remove("random_effects").update(ps.Data(frame[frame["id"] == likelihoods.subjects.index[at]]))
        own = dict(zip(model.start.index, theta, strict=True)) | dict(zip(population.labels, eta[at], strict=True))
        assert_allclose(-2 * found[at], alone.minus2ll({name: own[name] for name in alone.start.index}))
