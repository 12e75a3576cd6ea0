"""Stage: the proofs."""

from typing import Any

from threadpoolctl import threadpool_limits

from rnnsynth.analysis.comparison import Comparison
from rnnsynth.analysis.proof.fit_error import NotProved, prove_e_max
from rnnsynth.analysis.proof.orbit_bound import orbit_bound, prove_log_norm
from rnnsynth.network.network import Network
from rnnsynth.pipeline.products import Findings, unproved
from rnnsynth.systems.system import System


def certify(system: System, network: Network, orbits: Comparison, time_limit: float) -> Findings:
    assert network.region
    found: dict[str, Any] = {}
    curves = {}
    try:
        with threadpool_limits(1):
            found["e_max_proved"] = prove_e_max(system, network, network.region, time_limit)
            found["log_norm_proved"] = prove_log_norm(system, network.region, time_limit)
        bound = orbit_bound(system, network, network.region, orbits, found["e_max_proved"], found["log_norm_proved"])
        covered = orbits.times <= bound.holds_until
        if covered.sum() < 2:
            raise NotProved("an orbit or an input starts at the edge of the domain, or leaves it at once")
        curves["bound"] = bound.curve[covered]
        found |= {
            "orbit_bound": float(bound.curve[covered].max()),
            "orbit_bound_until": bound.holds_until,
            "orbit_bound_all_time": bound.for_all_time,
        }
        return Findings(unproved(None) | found, curves)
    except NotProved as reason:
        return Findings(unproved(str(reason)) | found)
