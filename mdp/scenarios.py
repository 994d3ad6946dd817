"""The named scenarios. Entries name them, so a released one never changes."""

from types import MappingProxyType

from .systems import BurstySite, SingleSite, System, TwoSite, phases_of

__all__ = [
    "NAMED",
    "SCENARIOS",
    "SUITES",
    "scenario_named",
    "scenario_of",
    "suite_named",
    "suite_of",
]

SCENARIOS: MappingProxyType[str, System] = MappingProxyType(
    {
        "single": SingleSite(0.3, setup_time=4, delay_weight=0.05, max_servers=1),
        "dual": SingleSite(),
        "dual-lean": SingleSite(1, delay_weight=0.1),
        "pool": SingleSite(2, max_servers=None),
        "pool-slow": SingleSite(4, setup_time=4, max_servers=None),
        "two-site-consolidate": TwoSite((0.3, 0.3), transfer_time=1),
        "two-site-overload": TwoSite(),
        "two-site-overload-dual": TwoSite((1.7, 0.04), max_servers=(2, 2)),
    }
)
"""The paper's suite."""

_BURSTY: MappingProxyType[str, System] = MappingProxyType(
    {
        "bursty-single": BurstySite((0.01, 0.5), (200, 40), max_servers=1),
        "bursty-quad": BurstySite(),
        "bursty-pool": BurstySite((1, 4), (100, 50), setup_time=8, delay_weight=0.5, max_servers=6),
    }
)

SUITES = MappingProxyType({"paper": SCENARIOS, "bursty": _BURSTY})
"""Each suite's scenarios. Suites are ranked apart."""

NAMED = MappingProxyType({**SCENARIOS, **_BURSTY})
"""The scenarios of all suites."""


def suite_named(name: str) -> MappingProxyType[str, System]:
    """The scenarios of a suite."""
    if name not in SUITES:
        raise ValueError(f"there is no suite {name!r}; they are {', '.join(SUITES)}")
    return SUITES[name]


def suite_of(system: System) -> str:
    """The suite whose kind of traffic a system has, whether or not it is a scenario."""
    return "bursty" if phases_of(system) else "paper"


def scenario_named(name: str) -> System:
    """The system of a scenario."""
    if name not in NAMED:
        raise ValueError(f"there is no scenario {name!r}; they are {', '.join(NAMED)}")
    return NAMED[name]


def scenario_of(system: System) -> str | None:
    """The name of the scenario with this system, if there is one."""
    return next((name for name, known in NAMED.items() if known == system), None)
