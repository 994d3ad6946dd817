import numpy as np
import pytest
from helpers import close
from scipy import stats

import serveralloc as sa
from serveralloc import baselines as b

ONE = sa.SingleSite(0.8, 2, 1.5, 0.7, max_servers=1)
DUAL = sa.SingleSite(1.2, 1.5, 1, 0.7)
POOL = sa.SingleSite(2, 1.5, 1, 0.7, max_servers=None)
SITES = sa.TwoSite((0.5, 0.1), transfer_time=1)


def assert_agrees(estimate, exact):
    """Within 99.9% intervals, which must be narrow enough to mean something."""
    for measure in ("objective", "response_time", "cost"):
        low, high = getattr(estimate, f"{measure}_interval")
        value = getattr(exact, measure)
        assert low - 1e-9 <= value <= high + 1e-9, measure
        assert high - low < 0.15 * value


@pytest.mark.parametrize(
    ("policy", "system"),
    [
        (b.HoldingOn(2), ONE),
        (b.HoldingOn(2, 5), ONE),
        (b.HoldingOn(2, None), ONE),
        (b.Batching(3), ONE),
        (b.AlwaysOn(), DUAL),
        (b.AllTogether(), DUAL),
        (b.AllTogether(1.5, 2), DUAL),
        (b.OneAlwaysOn(2, 4), DUAL),
        (b.OffWhenIdle(), DUAL),
        (b.ServerPerRequest(), POOL),
        (b.Reactive(2), POOL),
        (b.Proactive(), POOL),
        (b.Balanced(), SITES),
        (b.AllLocal(), SITES),
    ],
    ids=str,
)
def test_simulation_agrees_with_the_closed_form(policy, system):
    estimate = sa.simulate(policy, system, requests=60_000, confidence=0.999)
    assert_agrees(estimate, policy.performance(system))


@pytest.mark.parametrize("system", [POOL, SITES])
def test_simulation_agrees_with_the_solver(system):
    best = sa.solve(system)
    assert_agrees(sa.simulate(best.policy, system, requests=60_000, confidence=0.999), best)


def test_simulation_agrees_with_evaluation_for_a_random_policy_that_interrupts_requests():
    system = sa.SingleSite(0.5, setup_time=0.3)
    chances = np.tile([0.2, 0.6, 0.05, 0.15], (sa.solve(system).caps.n_states, 1))
    estimate = sa.simulate(chances, system, requests=40_000, confidence=0.999)
    assert_agrees(estimate, sa.evaluate(chances, system))


def test_the_intervals_cover_about_as_often_as_they_claim():
    exact = b.AlwaysOn().performance(DUAL).objective
    intervals = [
        sa.simulate(b.AlwaysOn(), DUAL, seed, requests=2000, confidence=0.8).objective_interval
        for seed in range(100)
    ]
    # Three standard deviations of a binomial count around 80.
    assert 68 <= sum(low <= exact <= high for low, high in intervals) <= 92


def test_deterministic_setup_matches_the_mg1_formula_with_setup():
    # Welch: the setup U adds (2 E[U] + λ E[U²]) / (2 (1 + λ E[U])) to the M/M/1 response time.
    expected = 1 / 1.2 + (2 * 1.5 + 0.8 * 1.5**2) / (2 * (1 + 0.8 * 1.5))
    estimate = sa.simulate(
        b.Batching(1), ONE, requests=60_000, setup="deterministic", confidence=0.999
    )
    low, high = estimate.response_time_interval
    assert low < expected < high < b.Batching(1).performance(ONE).response_time


def test_a_scipy_service_distribution_matches_pollaczek_khinchine():
    service = stats.uniform(0, 1)
    expected = 0.5 + 0.8 * service.moment(2) / (2 * (1 - 0.4))
    estimate = sa.simulate(b.AlwaysOn(), ONE, requests=60_000, service=service, confidence=0.999)
    low, high = estimate.response_time_interval
    assert low < expected < high < 1.1 * low


def test_evenly_spaced_requests_never_wait():
    estimate = sa.simulate(
        b.AlwaysOn(),
        ONE,
        requests=2000,
        arrivals=lambda rng, size: np.full(size, 3.0),
        service="deterministic",
    )
    assert estimate.response_time == close(0.5, 1e-9)


def test_bursty_times_keep_the_systems_mean():
    estimate = sa.simulate(
        b.ServerPerRequest(), POOL, requests=100_000, arrivals="bursty", confidence=0.999
    )
    # With a server for each request, the measures depend only on the mean arrival rate.
    assert_agrees(estimate, b.ServerPerRequest().performance(POOL))


def test_a_seed_fixes_the_result_and_a_callable_plays_as_its_table():
    table = sa.solve(DUAL).policy
    first = sa.simulate(table, DUAL, 1, requests=1000)
    assert first == sa.simulate(lambda obs: table(obs), DUAL, 1, requests=1000)
    assert first != sa.simulate(table, DUAL, 2, requests=1000)


def test_a_policy_that_never_serves_still_ends_with_a_warning():
    with pytest.warns(UserWarning, match="unstable"):
        estimate = sa.simulate(lambda obs: 0, DUAL, requests=1000)
    assert estimate.cost == 0
    assert estimate.response_time > 100


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"requests": 3}, "requests"),
        ({"requests": 10**12}, "requests"),
        ({"confidence": 95}, "confidence"),
        ({"warmup": -1}, "warmup"),
        ({"seed": -1}, "seed"),
        ({"setup": "gamma"}, "setup must be"),
        ({"service": stats.norm()}, "service must give"),
        ({"arrivals": lambda rng, size: np.zeros(size)}, "all zero"),
        ({"arrivals": sa.Trace([0, 1])}, "replay"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        sa.simulate(b.AlwaysOn(), DUAL, **options)
