"""What `tune` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..simulator import Replay
from .manifest_reading import read_if_manifest
from .manifest_writing import DEFAULT_NAME, manifest_text
from .objectives import Changes
from .splits import Floor, TraceSplit
from .stress import Stress


@dataclass(frozen=True)
class TuningRow:
    """One policy in the result of `tune`, with its figures on both parts of the trace.

    Attributes:
        name: The name under which the policy is reported.
        kind: `"tuned"` for settings that the search found, `"fixed"` for a fixed number of pods,
            and `"default"` for any other settings, including your own.
        yours: Whether the policy is one that you passed in `policies`.
        recommended: Whether this is the recommended row. The choice uses only the earlier part.
        policy: The policy itself. A fixed pool is an autoscaler whose minimum equals its maximum.
        earlier: Its `Replay` on the earlier part, which the search saw.
        later: Its `Replay` on the later part, which was held out.
        changes: How it differs from the row named by `Tuning.reference`, on the held-out part.
        stress: Its `Replay` on the held-out part under each stress, by the name of the stress. It
            is None with `stress=False`.
        earlier_stress: The same as `stress`, for the earlier part.

    Examples:
        >>> import numpy as np
        >>> import serveralloc as sa
        >>> trace = sa.Trace(np.random.default_rng(0).uniform(0, 3600, 2000))
        >>> tuning = sa.tune(trace, service_time=5, setup_time=30, autoscalers="keda", trials=10)
        >>> row = tuning.recommended
        >>> list(row.stress)
        ['metric lag', 'slow start', 'slow service']
        >>> round(row.later.p99), round(row.stress["slow service"].p99)
        (27, 31)
    """

    name: str
    kind: str
    yours: bool
    recommended: bool
    policy: Any
    earlier: Replay = field(repr=False)
    later: Replay
    changes: Changes = field(repr=False)
    stress: dict[str, Replay] | None = field(default=None, repr=False, hash=False)
    earlier_stress: dict[str, Replay] | None = field(default=None, repr=False, hash=False)

    @property
    def peak_replicas(self) -> int | None:
        """The most pods that the policy had at once on the held-out part, without stress."""
        return self.later.peak_replicas


@dataclass(frozen=True)
class Tuning:
    """The result of `tune`. Read `summary` and `notes` before you apply the recommendation.

    Attributes:
        rows: A `TuningRow` for each autoscaler at its defaults and as tuned, for each of your
            policies, and for the best fixed pool. They are ranked on the earlier part, best first.
        notes: Sentences that compare the recommendation with the other rows, and give the caveats.
        reference: The name of the row that every row's `changes` are measured from. It is whichever
            of your policies does best on the held-out part, or the best default if you gave none.
        floor: The figures that the held-out part would have with no waiting and no idle servers.
        p99: The target for the 99th percentile of the response time, or None if there was none.
        candidates: For each autoscaler, an array with the server time and the p99 of all the
            settings that the search tried, on the earlier part.
        parts: The earlier and the later part. Each has its requests as `trace`, and its offset into
            the whole trace, in seconds, as `start`.
        setback: None, or a phrase such as `"missed the target"` if the recommended row failed on
            the held-out part. Do not apply a recommendation that has a setback.
        summary: A few lines that say what to apply, what it saves and what it risks.
        stresses: The harder conditions that each row was also run in. Each has a `name`, a
            `metric_lag`, a `setup_factor` and a `service_factor`.
        stress_reference: The name of the row that the others were compared with under stress.
        metric: The `metric` argument of `tune`, which `replay` also uses to read a manifest.

    Examples:
        >>> import numpy as np
        >>> import serveralloc as sa
        >>> trace = sa.Trace(np.random.default_rng(0).uniform(0, 3600, 2000))
        >>> tuning = sa.tune(trace, service_time=5, setup_time=30, autoscalers="keda", trials=10)
        >>> [row.name for row in tuning.rows]
        ['KEDA, tuned', 'FixedPool(servers=4)', 'KEDA']
        >>> tuning.reference, tuning.setback
        ('KEDA', None)
        >>> "ScaledObject" in tuning.manifest("web")
        True
    """

    rows: list[TuningRow]
    notes: list[str]
    reference: str
    floor: Floor
    p99: float | None
    candidates: dict[str, np.ndarray] = field(repr=False, compare=False)
    parts: tuple[TraceSplit, TraceSplit] = field(repr=False, compare=False)
    setback: str | None = None
    summary: tuple[str, ...] = ()
    stresses: tuple[Stress, ...] = field(default=(), repr=False)
    stress_reference: str | None = field(default=None, repr=False)
    metric: str | None = field(default=None, repr=False)

    @property
    def recommended(self) -> TuningRow | None:
        """The recommended row, or None if nothing met the `p99` target on the earlier part."""
        return next((row for row in self.rows if row.recommended), None)

    @property
    def split(self) -> float:
        """The time of the first held-out request, in seconds from the start of the trace."""
        return self.parts[1].start

    def replay(self, policy: Any) -> Replay:
        """Simulate another policy on the held-out part, in the same conditions as the rows.

        Args:
            policy: Any policy that `replay` accepts, or the path of a YAML manifest.

        Returns:
            A `Replay` that can be compared with each row's `later`.

        Raises:
            ValueError: The manifest is invalid, or the policy cannot be simulated.
            OSError: The manifest cannot be read.
        """
        later = self.parts[1]
        return later.replay(
            read_if_manifest(policy, later.setting.cluster.concurrency, self.metric)
        ).result

    def manifest(self, name: str = DEFAULT_NAME, row: TuningRow | None = None) -> str:
        """Format the recommended settings, or those of another row, as a Kubernetes manifest.

        Args:
            name: The name of your Deployment or Knative Service.
            row: One of `rows`. By default it is the recommended row.

        Returns:
            YAML text. Its opening comments give the verdict and say what you must fill in.

        Raises:
            ValueError: Nothing is recommended and no row was given, Kubernetes would not accept the
                name, or the row's policy cannot be expressed as a manifest.
        """
        row = row or self.recommended
        if row is None:
            raise ValueError("nothing met the target, so nothing is recommended; pass a row")
        if row.recommended:
            remarks = [*self.summary, *self.notes]
        else:
            scale = [line for line in self.summary if line.startswith("Scale:")]
            remarks = [f"{row.name}, which was not recommended.", *scale]
        setting = self.parts[1].setting
        # A p99 from an overload is no reason to wait longer for a request.
        p99 = min(row.later.p99, 2 * self.floor.p99)
        concurrency = setting.cluster.concurrency
        return manifest_text(row.policy, name, concurrency, remarks, setting.setup_time, p99)
