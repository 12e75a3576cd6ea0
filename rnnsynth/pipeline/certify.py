"""Stage: the proofs."""

from dataclasses import replace

from threadpoolctl import threadpool_limits

from rnnsynth.analysis.comparison import Comparison
from rnnsynth.metrics import Bounds
from rnnsynth.network.network import Network
from rnnsynth.pipeline.products import Proof
from rnnsynth.proofs.fit_error import NotProved, prove_e_max
from rnnsynth.proofs.orbit_bound import orbit_bound, prove_log_norm
from rnnsynth.systems.system import System


def certify(system: System, network: Network, orbits: Comparison, time_limit: float) -> Proof:
    """Each bound builds on those before it, and what was proved is kept when a later one fails."""
    assert network.region
    found = Bounds()
    try:
        with threadpool_limits(1):
            e_max = prove_e_max(system, network, network.region, time_limit)
            found = replace(found, e_max_proved=e_max)
            log_norm = prove_log_norm(system, network.region, time_limit)
            found = replace(found, log_norm_proved=log_norm)
        if "coupled" in system.spec:
            raise NotProved("coupled networks have no spec's orbits of their own")
        bound = orbit_bound(system, network, network.region, orbits, e_max, log_norm)
        curve = bound.curve[orbits.times <= bound.holds_until]
        if len(curve) < 2:
            raise NotProved("an orbit or an input starts at the edge of the domain, or leaves it at once")
    except NotProved as reason:
        return Proof(replace(found, not_proved=str(reason)))
    return Proof(Bounds(e_max, log_norm, float(curve.max()), bound.holds_until, bound.for_all_time), curve)
