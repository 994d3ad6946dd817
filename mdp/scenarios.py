"""The named scenarios. Entries name them, so a released one never changes."""

from types import MappingProxyType

from .systems import SingleSite, System, TwoSite

__all__ = ["SCENARIOS", "scenario_named", "scenario_of"]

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


def scenario_named(name: str) -> System:
    """The system of a scenario."""
    if name not in SCENARIOS:
        raise ValueError(f"there is no scenario {name!r}; they are {', '.join(SCENARIOS)}")
    return SCENARIOS[name]


def scenario_of(system: System) -> str | None:
    """The name of the scenario with this system, if there is one."""
    return next((name for name, known in SCENARIOS.items() if known == system), None)
