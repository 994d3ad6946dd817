"""A policy's long-run shares, against elimination in 40 digits with no limit on the exponent."""

from decimal import Decimal, localcontext
from pathlib import Path

import numpy as np
import pytest
from helpers import close
from scipy import sparse

import serveralloc as sa
from serveralloc.mdp.model import Model
from serveralloc.mdp.solver import chains, elimination, elimination_order
from serveralloc.mdp.states import Caps, caps_of

SLOW_CHAIN = Path(__file__).parents[2] / "samples" / "slow_chain_policy.json.gz"
BURSTY = sa.BurstySite(max_servers=3, phase_visible=True)
MODELS = {
    "pool": Model(sa.SingleSite(3, max_servers=None), Caps(6, (6,), (6,))),
    "long queue": Model(sa.SingleSite(1.5), Caps(30, (2,), (2,))),
    "two sites": Model(sa.TwoSite(), Caps(4, (1, 1), (1, 1))),
    "bursty": Model(BURSTY, caps_of(BURSTY, 5, (3,), (3,))),
}
has_long_exponents = pytest.mark.skipif(
    np.finfo(np.longdouble).maxexp <= 1024, reason="np.longdouble is a double here"
)


def in_decimals(model, choices):
    """The shares of a chain that restarts at a rate of 1e-100000, one state at a time."""
    n = model.n_states
    with localcontext(prec=40, Emin=-(10**9), Emax=10**9):
        rates = [{} for _ in range(n)]
        for state, afterstate, weight in zip(*(x.tolist() for x in choices), strict=True):
            for target, rate in zip(
                model.targets[afterstate], model.rates[afterstate], strict=True
            ):
                if rate:
                    flow = Decimal(weight) * Decimal(rate)
                    rates[state][target] = rates[state].get(target, 0) + flow
        for row in rates:
            for start, probability in zip(*model.starts, strict=True):
                row[start] = row.get(start, 0) + Decimal("1e-100000") * Decimal(probability)
        for k in range(n - 1, 0, -1):
            onward = {j: rate for j, rate in rates[k].items() if j < k}
            leaving = sum(onward.values())
            for row in (row for row in rates[:k] if k in row):
                row[k] /= leaving
                for j, rate in onward.items():
                    row[j] = row.get(j, 0) + row[k] * rate
        time = [Decimal(1)]
        for k in range(1, n):
            time.append(sum(time[i] * rates[i].get(k, 0) for i in range(k)))
        total = sum(time)
        return np.array([float(x / total) for x in time])


def random_policy(model, kind, seed):
    rng = np.random.default_rng(seed)
    logits = rng.normal(size=model.masks.shape)
    if kind != "table":
        logits += 2 * rng.normal(size=logits.shape[1]) + [3, *[0] * (logits.shape[1] - 1)]
    if kind in ("table", "mostly waiting"):
        return logits.argmax(axis=1)
    weights = np.exp({"soft": 1, "nearly greedy": 20}[kind] * (logits - logits.max(1)[:, None]))
    return weights / weights.sum(axis=1, keepdims=True)


@pytest.fixture
def as_if_large(monkeypatch):
    """No chain is small enough for an ordinary LU, or for a single front."""
    monkeypatch.setattr(chains, "_MOST_LU_STATES", 0)
    monkeypatch.setattr(elimination_order, "_NARROW", 0)
    monkeypatch.setattr(elimination_order, "_LEAF", 8)


@pytest.mark.parametrize("kind", ["table", "mostly waiting", "soft", "nearly greedy"])
@pytest.mark.parametrize("name", MODELS)
def test_every_share_has_a_small_relative_error(name, kind, request):
    model = MODELS[name]
    policies = [chains.choices_of(random_policy(model, kind, seed), model) for seed in range(3)]
    expected = [in_decimals(model, choices) for choices in policies]
    # An ordinary LU may lose seven digits, and LAPACK's blocks in an elimination four.
    for tolerance in (1e-8, 1e-11):
        for choices, shares in zip(policies, expected, strict=True):
            found = chains.occupancy(model, choices)
            assert found == pytest.approx(shares, rel=tolerance, abs=1e-250)
        request.getfixturevalue("as_if_large")


def walk_between_two_traps(length, odds=1e10):
    """Rates that drift to the nearer end. By detailed balance the upper end is twice as likely."""
    up = np.where(np.arange(2 * length) < length, 1, odds)
    down = up[::-1].copy()
    up[length] *= 2
    return sparse.diags_array([down, up], offsets=[-1, 1], format="csr")


@pytest.mark.parametrize("length", [3, 25, pytest.param(200, marks=has_long_exponents)])
def test_two_traps_are_weighed_however_rarely_the_chain_crosses(length):
    share = chains.long_run(walk_between_two_traps(length), np.array([0]), np.ones(1))
    assert share[[0, -1]] == close([1 / 3, 2 / 3], 1e-9)


def test_traps_beyond_floating_point_are_refused():
    with pytest.raises(ArithmeticError, match="traps"):
        chains.long_run(walk_between_two_traps(600), np.array([0]), np.ones(1))


def test_one_trap_may_be_of_any_depth():
    chain = sparse.diags_array([np.ones(999), np.full(999, 1e10)], offsets=[-1, 1], format="csr")
    assert chains.long_run(chain, np.array([0]), np.ones(1))[-2:] == close([1e-10, 1], 1e-9)


@pytest.mark.parametrize("length", [20, pytest.param(100, marks=has_long_exponents)])
def test_a_transient_trap_ends_in_each_class_by_its_rare_exits(length):
    rates = np.zeros((length + 2, length + 2))
    steps = np.arange(length - 1)
    rates[steps, steps + 1], rates[steps + 1, steps] = 1, 1e10
    rates[length - 1, length:] = 1, 3
    rates[[-2, -1], [-2, -1]] = 1
    share = chains.long_run(sparse.csr_array(rates), np.array([0]), np.ones(1))
    assert share[-2:] == close([0.25, 0.75], 1e-12)


@pytest.mark.slow
def test_a_half_trained_agent_on_a_large_pool_is_scored():
    # tests/slow/test_large_pools.py finds this value by another method.
    table = sa.PolicyTable.load(SLOW_CHAIN)
    assert sa.evaluate(table, table.system).objective == close(113.6869908986, 1e-11)


@pytest.mark.slow
def test_quick_gives_the_same_shares_or_refuses_before_any_elimination(monkeypatch):
    small = Model(sa.SingleSite(6, max_servers=None), Caps(50, (28,), (28,)))
    choices = chains.choices_of(np.full(small.masks.shape, 0.25), small)
    assert (chains.occupancy(small, choices, quick=True) == chains.occupancy(small, choices)).all()

    monkeypatch.setattr(elimination, "_assemble", None)
    large = Model(sa.TwoSite((2, 2), max_servers=(3, 3)), Caps(70, (3, 3), (1, 1)))
    choices = chains.choices_of(np.full(large.masks.shape, 1 / 26), large)
    with pytest.raises(ArithmeticError, match="more than a few seconds"):
        chains.occupancy(large, choices, quick=True)


def test_a_chain_that_would_not_fit_in_memory_is_refused(as_if_large, monkeypatch):
    monkeypatch.setattr(elimination, "_MOST_BYTES", 1000)
    model = MODELS["two sites"]
    with pytest.raises(ArithmeticError, match=r"too large.*estimate_gap"):
        chains.occupancy(model, chains.choices_of(random_policy(model, "soft", 0), model))
