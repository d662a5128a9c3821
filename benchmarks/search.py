"""The search: what it finds in simulated portfolios, and its time on the wide workload."""

import numpy as np
import pandas as pd

import sparkrate
from benchmarks import planted
from benchmarks.harness import ROWS, SPARKRATE, command, in_turn, scratch_folder, target, title
from benchmarks.measure import measure_command
from benchmarks.workloads import folder

SEEDS, POLICIES = 50, 50_000


def search_finds() -> None:
    """The share of seeds in which each thing is found, with the planted effects and without."""
    found = {
        label: pd.DataFrame([_finds(seed, strength) for seed in range(SEEDS)]).mean()
        for label, strength in (("planted", 1.0), ("all noise", 0.0))
    }
    print(f"\n| of {SEEDS} portfolios of {POLICIES:,} | planted | all noise |\n|---|--:|--:|")
    for name, (first, second) in pd.DataFrame(found).iterrows():
        print(f"| {name} | {first:.0%} | {second:.0%} |", flush=True)


def _finds(seed: int, strength: float) -> dict[str, float]:
    data = planted.policies(POLICIES, seed, strength=strength)
    tariff = sparkrate.fit_model(
        data, list(planted.FACTORS), exposure="exposure", id="id", factors=planted.FACTORS,
        interactions="auto", cross_validation=None,
    ).tariff  # fmt: skip
    factors = {factor.name: factor for factor in tariff.factors}
    cuts = set(factors["age"].cuts) if "age" in factors else set()
    members = factors["make"].members if "make" in factors else {}
    groups = np.array([members.get(f"make {make}", 0) for make in range(planted.MAKES)])
    kinds = np.arange(planted.MAKES) % len(planted.MAKE_EFFECTS)
    pairs = [
        {factors[name].made_of or name for name in term.factors}
        for term, _ in tariff.components[0].rates.terms["mean"].values()
        if len(term.factors) == 2
    ]
    places = data.head(2).assign(**data.iloc[0].drop(["lat", "long"]))
    places[["lat", "long"]] = [planted.HOT_SPOT, planted.ELSEWHERE]
    hot, usual = tariff.score(places).frequency
    return {
        "both cuts of age, exactly": cuts >= set(planted.AGE_CUTS),
        "another cut of age": bool(cuts - set(planted.AGE_CUTS)),
        "the three groups of makes, exactly": np.array_equal(
            groups == groups[:, None], kinds == kinds[:, None]
        ),
        "the interaction": planted.PAIR in pairs,
        "another interaction": any(pair != planted.PAIR for pair in pairs),
        "a surface": "area" in factors,
        "the hot spot, at 1.5 times the rate or more": hot / usual >= 1.5,
        "a given one of the four factors of noise": np.mean([n in factors for n in planted.NOISE]),
    }


def wide_search() -> None:
    """`init --auto`'s spec, unedited, in both modes."""
    with scratch_folder() as scratch:
        spec, output = scratch / "wide.yaml", scratch / "out"
        measure_command(
            [*SPARKRATE, "init", str(folder("wide", ROWS)), "--auto", "--to", str(spec)]
        )
        for mode in ("auto", "distributed"):
            label = f"{title('wide')}: `init --auto`'s spec, {mode}"
            keys = ["--set", f"output={output}", "--set", f"engine.mode={mode}"]
            (fit,) = in_turn(command(label, "fit", spec, *keys, clearing=output))
            target(label, fit.seconds, " s", most=300)
        target(f"{label}: the Python driver", fit.driver_gb, " GB", most=2)
