"""What passes from one stage of a fit to the next."""

import pytest

from sk_stibpalm import SparseNMF
from sk_stibpalm._nmf import split_merge
from sk_stibpalm._nmf.fit import fit
from sk_stibpalm._nmf.params import InitialFactors
from sk_stibpalm._nmf.plan import make_plan
from sk_stibpalm._solver import Solver


def test_the_l0_constraint_tightens_before_full_gradients_take_over(planted, monkeypatch):
    problems, run = [], Solver.run
    monkeypatch.setattr(
        Solver, "run", lambda s, *a, **k: problems.append(s.problem) or run(s, *a, **k)
    )
    SparseNMF(4, max_nonzero_H=10, batch_size=50, init="random").fit(planted(400, 120)[0])
    limits = [problem.update_H.constraint.fused.max_nonzero for problem in problems]
    assert limits == sorted(limits, reverse=True) and (limits[0], limits[-2]) == (120, 10)
    assert [p.stage.settings.gradient_estimator for p in problems[-2:]] == ["sgd", "full"]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"max_nonzero_H": 100}, {"batch_size": 50}], ids=str)
def test_a_stop_in_any_epoch_ends_every_stage(planted, options):
    model = SparseNMF(4, **options, random_state=0)
    params, data = model._check_input(planted(400, 120)[0], reset=True)
    plan = make_plan(params, data, InitialFactors(4))
    for last in range(1, 17):
        answers = iter([False] * (last - 1) + [True] + [False] * 999)
        result = fit(plan, data, lambda _, answers=answers: next(answers))
        assert result.history.epochs == last


def test_a_fit_that_is_cut_short_does_not_gather_x(X, monkeypatch):
    gathered = []
    monkeypatch.setattr(split_merge, "_gather_if_at_risk", gathered.append)
    SparseNMF(4, max_iter=2).fit(X)
    assert not gathered
    SparseNMF(4).fit(X)
    assert len(gathered) == 1
