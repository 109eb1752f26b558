"""Random small models that mix features. A new feature adds a field to ``Mixture``."""

from dataclasses import dataclass

from hypothesis import strategies as st

import epiuq
from tests.support import METHODS, quiet

EVENTS = {
    "none": [],
    "timed": [{"at": 2.5, "set": {"beta": "0.7 * beta"}}, {"at": 9.5, "set": {"gamma": 0.3}}],
    "state": [{"when": "everyone_immune > 300", "set": {"beta": "0.5 * beta"}}],
}
PRIORS = {
    "plain": {"priors": {"beta": "uniform(0.4, 0.6)"}},
    "pooled": {
        "priors": {"beta": "gamma(mean=typical, sd=0.02)", "typical": "pert(0.4, 0.5, 0.6)"}
    },
    "correlated": {
        "priors": {"beta": "beta(interval=[0.4, 0.6])", "gamma": "uniform(0.18, 0.22)"},
        "correlations": {"beta, gamma": 0.5},
    },
}
FORCING = {"none": "1", "wave": "(1 + 0.3 * sin(t))", "table": "contact"}


@dataclass(frozen=True)
class Mixture:
    groups: str  # a letter for each stratum
    events: str
    forcing: str
    has_noise: bool
    has_scenario: bool
    has_dates: bool
    is_endemic: bool
    priors: str
    stages: int
    has_delay: bool
    method: str

    @property
    def is_random(self):
        return self.has_noise or self.method != "ode"

    def model(self):
        g = "[g]" if self.groups else ""
        total = "sum({})".format if self.groups else str
        noise = " * exp(drift)" if self.has_noise else ""
        keys = {
            "flows": [
                f"new = S{g} -> I{g} : beta * {FORCING[self.forcing]}{noise} * S{g} * "
                f"{total('I')} / ({' + '.join(map(total, 'SIR'))})",
                f"I{g} -> R{g} : gamma * I{g}",
                f"R{g} -> S{g} : 0.05 * R{g}",
            ],
            "compartments": {f"S{g}": 1950, f"I{g}": 50, f"R{g}": 0},
            "parameters": {"beta": 0.5, "gamma": 0.2, "typical": 0.5},
            "expressions": {"cases": total("new"), "everyone_immune": total("R")},
            "pathogens": {"x": ["I"]},
            **PRIORS[self.priors],
            "observations": {"y": "poisson(0.5 * cases)"},
            "events": EVENTS[self.events],
            "scenarios": {"less": {"parameters": {"beta": "0.9 * beta"}}},
            "time_unit": "day",
        }
        if self.groups:
            keys["strata"] = {"g": list(self.groups)}
        if self.forcing == "table":
            keys["tables"] = {"contact": {"times": [0, 4, 10.5], "values": [1, 0.7, 1.2]}}
        if self.has_noise:
            keys["noise"] = {"drift": "random_walk(0.05)"}
        if self.stages > 1:
            keys["stages"] = {"I": self.stages}
        if self.has_delay:
            late = {"distribution": "poisson(0.5 * cases)", "delay": "gamma(mean=2, sd=1)"}
            keys["observations"] = {"y": late}
        if self.has_dates:
            keys["start_date"] = "2024-01-06"
        if self.is_endemic:
            keys["initial"] = "endemic"
        with quiet():
            return epiuq.Model(**keys).replace(scenario="less" if self.has_scenario else None)


def mixtures(**fixed):
    fields = {
        "groups": st.sampled_from(["", "a", "ab"]),
        "events": st.sampled_from(list(EVENTS)),
        "forcing": st.sampled_from(list(FORCING)),
        "has_noise": st.booleans(),
        "has_scenario": st.booleans(),
        "has_dates": st.booleans(),
        "is_endemic": st.booleans(),
        "has_delay": st.booleans(),
        "stages": st.integers(1, 3),
        "priors": st.sampled_from(list(PRIORS)),
        "method": st.sampled_from(METHODS),
    }
    return st.builds(Mixture, **fields | {name: st.just(each) for name, each in fixed.items()})
