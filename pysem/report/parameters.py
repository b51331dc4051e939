"""A model's parameters as a table to inspect."""

import pandas as pd

from pysem.structure import Structure


def parameter_table(structure: Structure) -> pd.DataFrame:
    """See Model.parameter_table."""
    population, rows = structure.population, []
    priors = [pair for scope in reversed(structure.all_scopes.values()) for pair in scope.tree.priors.items()]
    stated = {target: prior.distribution for target, prior in priors if not prior.joint}
    for name, entry in structure.table.free.items():
        if name in population.added and not entry.places:
            continue
        effect, place = population.effect.get(name), next(iter(entry.places), None)
        link = entry.transform if effect is None else population.links[effect]
        predictors = [column for part in population.parts for label, column in part.predictors if label == name]
        rows.append({
            "label": name,
            "cell": "" if place is None else str(place),
            "lower": entry.lower,
            "upper": entry.upper,
            "link": "" if link is None else link.name,
            "prior": stated.get(name, "raw ~ normal(0, 1)" if entry.transform else ""),
            "varies": effect is not None,
            "sd_prior": "" if effect is None else stated.get(f"sd_{name}", ""),
            "predictors": ", ".join(predictors),
        })  # fmt: skip
    columns = ["label", "cell", "lower", "upper", "link", "prior", "varies", "sd_prior", "predictors"]
    return pd.DataFrame(rows, columns=columns).set_index("label")
