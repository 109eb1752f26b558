"""Prints seeded results of every solver. Other processes run it, under other conditions."""

import json

import epiuq

MODEL = epiuq.Model(
    flows=["S -> I : 2 * exp(drift) * (1 + sin(t) / 4) * S * I / 5000", "I -> R : I"],
    compartments={"S": 4950, "I": 50, "R": 0},
    noise={"drift": "random_walk(0.1)"},
)
OPTIONS = {
    "ode": {},
    "gillespie": {},
    "tau-leap": {},
    "euler-maruyama": {},
    "euler-multinomial": {"step": 0.25},
}


def results():
    return {
        method: epiuq.simulate(MODEL, [3, 9], method=method, replicates=40, seed=1, **options)["R"]
        .values.ravel()
        .tolist()
        for method, options in OPTIONS.items()
    }


if __name__ == "__main__":
    print(json.dumps(results()))
