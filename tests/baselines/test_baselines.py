import itertools
import math

import mpmath
import numpy as np
import pytest
from helpers import close, reference, stationary, system_of

import serveralloc as sa
from serveralloc import baselines as b
from serveralloc.baselines.catalogue import BASELINES, parse_baseline

ONE = sa.SingleSite(0.4, max_servers=1)
DUAL = sa.SingleSite()
POOL = sa.SingleSite(1.5, 1.25, 0.8, max_servers=None)


@pytest.mark.parametrize("row", reference("simple"), ids=lambda row: row["policy"])
def test_closed_form_and_exact_evaluation_match_the_reference(row):
    policy, system = getattr(b, row["policy"])(**row["arguments"]), system_of(row)
    for result in (policy.performance(system), sa.evaluate(policy, system)):
        assert result.response_time == close(row["response_time"], 1e-6)
        assert result.cost == close(row["cost"], 1e-6)


@pytest.mark.parametrize(
    ("policy", "system"),
    [
        (b.OneAlwaysOn(1, 1), DUAL),
        (b.OneAlwaysOn(1, 4), sa.SingleSite(1.3, 0.9)),
        (b.OffWhenIdle(), ONE),
        (b.OffWhenIdle(), POOL),
        (b.OffWhenIdle(), sa.SingleSite(1, max_servers=None, max_setups=2)),
        (b.AlwaysOn(), sa.SingleSite(5, max_servers=7, max_setups=1)),
        (b.FixedPool(3), POOL),
    ],
    ids=str,
)
def test_closed_forms_beyond_the_reference_equal_exact_evaluation(policy, system):
    formula, chain = policy.performance(system), sa.evaluate(policy, system)
    assert formula.response_time == close(chain.response_time, 1e-8)
    assert formula.cost == close(chain.cost, 1e-8)


def test_off_when_idle_with_many_servers_approaches_the_unlimited_formula():
    many = b.OffWhenIdle().performance(sa.SingleSite(1.5, 1.25, 0.8, max_servers=25))
    assert many.objective == close(b.OffWhenIdle().performance(POOL).objective, 1e-9)


def printed_off_when_idle(lam, mu, delta):
    """Appendix D's sums as printed, in 120 digits, and 1e-40 away from its pole."""
    lam, mu, nu = (
        mpmath.mpf(lam) * (1 + mpmath.mpf(10) ** -40),
        mpmath.mpf(mu),
        1 / mpmath.mpf(delta),
    )
    s = (lam + mu + nu) / mu
    r, q, pole = (
        (s - mpmath.sqrt(s * s - 4 * lam / mu)) / 2,
        lam / (lam + 2 * nu),
        2 * mu - lam - 2 * nu,
    )
    k = 2 * (lam + 2 * nu) * lam / (lam + nu) / pole
    phi = (lam + 2 * nu) ** 3 / ((lam + nu) * pole**2)
    gamma = lam * (2 * mu * nu + (lam + nu) * (lam + 2 * nu))
    gamma /= 2 * mu * (lam + nu) * pole * (r - lam / (2 * nu) * (1 - r))
    p1d, p1b, p2b = lam / (lam + nu), lam / mu, lam * r / mu + k * (q - r)
    p2e = (p1b * (lam + mu) - p2b * mu - p1d * nu) / (2 * mu)
    # Each term is (first weight, ratio, first level).
    terms = [(p1d, q, 1), (p1b - k, r, 1), (k, q, 1), (phi * q * q, q, 2), (gamma * r * r, r, 2)]
    terms.append((p2e - phi * q * q - gamma * r * r, lam / (2 * mu), 2))
    busy = sum(w / (1 - x) for w, x, _ in terms)
    requests = sum(w / (1 - x) * (first + x / (1 - x)) for w, x, first in terms)
    return requests / (1 + busy) / lam, mu * (2 * busy - p1d - p1b) / (1 + busy)


def printed_threshold(lam, mu1, mu2, delta, h):
    """Section IV-B's sums for l = h, likewise."""
    lam, mu1, mu2 = mpmath.mpf(lam) * (1 + mpmath.mpf(10) ** -40), mpmath.mpf(mu1), mpmath.mpf(mu2)
    s, x = (lam + mu1 + 1 / mpmath.mpf(delta)) / mu1, mu1 / lam
    r = (s - mpmath.sqrt(s * s - 4 * lam / mu1)) / 2
    plus, extra = 1 / (1 - r), (lam / r - mu1) / ((mu2 - lam) * (1 - r))
    base = (1 - x**h) / (1 - x) / r
    requests = (plus + extra) * (h + r / (1 - r)) + extra * lam / (mu2 - lam)
    requests += (h * (1 - x) - (1 - x**h)) / (1 - x) ** 2 / r
    total = base + plus + extra
    return requests / total / lam, (mu1 * base + mu2 * (plus + extra)) / total


HARD_LOADS = [1e-9, 1e-3, 0.5, 1 - 1e-9, 1, 1 + 1e-13, 1 + 1e-7, 1.00001, 1.5, 2 - 1e-7]


@pytest.mark.parametrize("delta", [1e-6, 2, 1e6])
@pytest.mark.parametrize("lam", HARD_LOADS)
def test_formulas_stay_accurate_at_poles_extreme_loads_and_large_thresholds(lam, delta):
    system = sa.SingleSite(lam, 1, delta)
    with mpmath.workdps(120):
        cases = {b.OffWhenIdle(): printed_off_when_idle(lam, 1, delta)}
        cases |= {b.OneAlwaysOn(h, h): printed_threshold(lam, 1, 2, delta, h) for h in (2, 30_000)}
    for policy, (response_time, cost) in cases.items():
        result = policy.performance(system)
        assert result.response_time == close(float(response_time), 1e-9)
        assert result.cost == close(float(cost), 1e-9)


@pytest.mark.parametrize(("low", "high"), [(1, 1), (1, 5), (3, 3), (2, 7)])
@pytest.mark.parametrize("mu1", [0.4, 0.9, 1.6])
def test_two_speeds_matches_its_markov_chain(mu1, low, high):
    lam, mu2, rates = 0.9, 2.5, {}
    for i in range(high):
        rates[(i, "B"), (i + 1, "B" if i + 1 < high else "B+")] = lam
        rates[(i, "B"), (max(i - 1, 0), "B")] = mu1
    for i, (row, mu) in itertools.product(range(low, 90), [("B+", mu1), ("E", mu2)]):
        rates[(i, row), (min(i + 1, 89), row)] = lam
        rates[(i, row), (i - 1, row if i > low else "B")] = mu
        rates[(i, "B+"), (i, "E")] = 1 / 1.5
    p = stationary(rates)
    result = b.two_speeds(lam, mu1, mu2, 1.5, low, high)
    assert result.response_time == close(sum(i * x for (i, _), x in p.items()) / lam, 1e-9)
    assert result.cost == close(
        sum(x * (mu1 if row == "B" else mu2) for (_, row), x in p.items()), 1e-9
    )


def test_state_dependent_rates_match_their_markov_chain():
    lam, speeds = 0.9, [0.3, 2.0, 0.7, 1.8]
    rates = {((0, "H1"), (0, "H2")): 2 / 3, ((0, "H2"), (0, "I")): 2 / 3, ((0, "I"), (1, "D")): lam}
    rates |= {((0, stage), (1, "A")): lam for stage in ("H1", "H2")}
    for i in range(1, 120):
        rates |= {((i, row), (min(i + 1, 119), row)): lam for row in "AD"}
        rates[(i, "D"), (i, "A")] = 1 / 1.5
        rates[(i, "A"), (i - 1, "A" if i > 1 else "H1")] = speeds[min(i, 4) - 1]
    p = stationary(rates)
    result = b.state_dependent_rates(lam, speeds, 1.5, hold_time=3, stages=2)
    assert result.response_time == close(sum(i * x for (i, _), x in p.items()) / lam, 1e-9)
    assert result.cost == close(1.8 * (1 - p[0, "I"]), 1e-9)


def test_holding_on_has_the_limits_that_the_paper_states():
    def objective(policy):
        return policy.performance(ONE).objective

    assert objective(b.HoldingOn(0)) == close(objective(b.Batching(1)), 1e-14)
    assert objective(b.HoldingOn(1e6, None)) == close(objective(b.AlwaysOn()), 1e-14)
    assert objective(b.HoldingOn(3, 10**10)) == close(objective(b.HoldingOn(3, None)), 1e-9)
    assert b.HoldingOn(3, None).performance(ONE).cost == close(
        1 - 0.6 / (math.exp(1.2) + 0.8), 1e-14
    )


def test_formulas_for_many_servers_do_not_overflow():
    system = sa.SingleSite(4000, max_servers=5000)
    assert b.AlwaysOn().performance(system).response_time == close(1, 1e-9)
    assert b.AllTogether().performance(system).response_time == close(1, 1e-9)
    huge = sa.SingleSite(1e4, max_servers=None)
    assert b.Reactive(1).performance(huge).response_time == close(3, 1e-12)
    assert 1 < b.Reactive(10**12).performance(huge).response_time < 1.1


@pytest.mark.parametrize("policy", [b.Reactive(1), b.Reactive(3), b.Proactive()], ids=str)
def test_product_forms_are_the_time_shares_of_the_played_policy(policy):
    regret, shares = sa.evaluate(policy, POOL).regret, {}
    for (n, m, _), action, time in zip(regret.states, regret.actions, regret.time, strict=True):
        k = m - (action == sa.Action.D) - isinstance(policy, b.Proactive)
        shares[n - k, k] = shares.get((n - k, k), 0) + time
    for i, k in itertools.product(range(7), range(5)):
        assert policy.state_probability(POOL, i, k) == close(shares[i, k], 1e-6)


@pytest.mark.parametrize("omega", [0.004, 0.1, 1, 10])
def test_best_parameters_are_no_worse_than_a_full_search(omega):
    one, dual, pool = (
        sa.SingleSite(lam, 1, 3, omega, c) for lam, c in [(0.3, 1), (1.1, 2), (2, None)]
    )
    searches = [
        (one, [b.Batching(size) for size in range(1, 200)]),
        (one, [b.HoldingOn(time, k) for time in (0, 0.5, 4, 50) for k in (1, None)]),
        (dual, [b.AllTogether(time) for time in (0, 0.5, 4, 50)]),
        (dual, [b.OneAlwaysOn(low, high) for high in range(2, 60) for low in range(2, high + 1)]),
        (pool, [b.Reactive(s) for s in range(1, 80)]),
        (pool, [b.FixedPool(c) for c in range(3, 30)]),
    ]
    for system, policies in searches:
        least = min(policy.performance(system).objective for policy in policies)
        assert type(policies[0]).best(system).performance(system).objective <= least * (1 + 1e-12)


@pytest.mark.parametrize(
    ("policy", "system", "message"),
    [
        (b.AlwaysOn(), POOL, "unlimited servers"),
        (b.AllTogether(), sa.SingleSite(max_setups=1), "max_setups=1"),
        (b.Batching(2), DUAL, "max_servers=1, not 2"),
        (b.Batching(2), sa.SingleSite(1.5), "too few"),
        (b.OneAlwaysOn(2, 3), ONE, "max_servers=2, not 1"),
        (b.Proactive(), DUAL, "unlimited"),
        (b.Reactive(3), sa.SingleSite(max_servers=None, max_setups=2), "max_setups=2"),
        (b.FixedPool(1), POOL, "cannot carry"),
        (b.OffWhenIdle(), sa.TwoSite(), "one site"),
        (b.AllLocal(), DUAL, "two sites"),
        (b.AllToSite2(), sa.TwoSite((0.8, 0.3)), "site 2 would get a rate of 1.1"),
        (b.Balanced(), sa.TwoSite((0.1, 0.5)), "busier"),
        (b.Knative(), DUAL, "no exact score"),
    ],
    ids=str,
)
def test_a_policy_that_does_not_fit_says_why(policy, system, message):
    with pytest.raises(ValueError, match=message):
        policy.performance(system)


@pytest.mark.parametrize(
    "text",
    [
        "Batching(0)",
        "Batching(1.5)",
        "OneAlwaysOn(3, 2)",
        "OneAlwaysOn(2, 1000000000)",
        "HoldingOn(-1)",
        "HoldingOn(1, 0)",
        "Reactive(max_setup=1)",
        "Batching(open('x'))",
        "Batching(1)(2)",
        "Batching(",
        "Nope",
        "Knative(target=70)",
    ],
)
def test_bad_parameters_are_refused(text):
    with pytest.raises(ValueError, match="baseline"):
        parse_baseline(text, DUAL)


def test_every_baseline_fits_some_system_and_reads_back_from_its_name():
    seen = {b.Knative, b.KubernetesHPA, b.KEDA}
    for system in (ONE, DUAL, POOL, sa.TwoSite((0.3, 0.3))):
        for policy in b.that_fit(system):
            assert parse_baseline(str(policy), system) == policy
            seen.add(type(policy))
    assert seen == set(BASELINES)


def test_routing_baselines_add_up_the_optima_of_the_two_sites():
    def alone(load):
        return sa.solve(sa.SingleSite(load, max_servers=1)).objective

    system = sa.TwoSite()
    assert b.AllLocal().performance(system).objective == close(alone(0.8) + alone(0.04), 1e-9)
    assert b.AllToSite2().performance(system).objective == close(alone(0.84) + 0.8 * 4, 1e-9)
    assert b.Balanced().performance(system).objective == close(2 * alone(0.42) + 0.38 * 4, 1e-9)


def test_the_best_split_follows_the_unit_of_time():
    fast = sa.TwoSite((800, 40), 1000, 0.002, 1000, transfer_time=0.004)
    assert b.Oblivious.best(fast).remote_rate == pytest.approx(130)


def test_a_stationary_baseline_is_a_callable_on_observations():
    policy = b.OneAlwaysOn(low=2, high=3)
    states = [(0, 0, 0), (2, 1, 0), (3, 1, 0), (2, 1, 1), (1, 1, 1), (1, 2, 0)]
    actions = [sa.Action(policy(np.array(state, dtype=np.float32))).name for state in states]
    assert actions == ["IA", "NC", "IA", "NC", "CA", "D"]
    with pytest.raises(ValueError, match="raw observation"):
        policy(np.array([0.5, 1, 0]))


def test_the_baselines_that_fit_come_with_the_lowest_objective_first():
    objectives = [result.objective for result in b.that_fit(sa.SingleSite(1)).values()]
    assert len(set(objectives)) > 2
    assert objectives == pytest.approx(sorted(objectives), rel=1e-10)


def test_balanced_routing_gives_every_server_the_same_load():
    # Of the total of 1.2, one server in three is at site 1, which therefore keeps 0.4 of its 0.9.
    assert b.Balanced().rate_sent(sa.TwoSite((0.9, 0.3), max_servers=(1, 2))) == pytest.approx(0.5)


def test_a_mistyped_parameter_is_answered_with_the_right_ones():
    with pytest.raises(ValueError, match="no parameter hihg; its parameters are low, high"):
        parse_baseline("OneAlwaysOn(low=2, hihg=3)", DUAL)
