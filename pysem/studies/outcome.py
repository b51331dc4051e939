"""What a study found, with Monte Carlo standard errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysem.display import Tabular
from pysem.studies.designs import key_of
from pysem.studies.replication import Record

_COLUMNS = (
    "replication", "model", "name", "true", "estimate", "se", "lower", "upper", "converged", "minus2ll", "aic", "bic",
    "p", "message", "mean", "bias", "sd", "rmse", "coverage", "power", "n_estimates", "n_intervals", "replications",
    "failed", "warned", "rejected", "n_tests", "best_aic", "best_bic", "n_compared",
)  # fmt: skip


def _rate(name: str, hits: Any) -> dict[str, float]:
    """Over the entries that are not NaN."""
    hits = pd.Series(hits, dtype=float).dropna()
    share = hits.mean()
    return {name: share, f"{name}_mcse": np.sqrt(share * (1 - share) / len(hits)) if len(hits) else np.nan}


def _performance(rows: pd.DataFrame) -> dict[str, Any]:
    true, estimate, bounded = rows["true"].iloc[0], rows["estimate"], rows.dropna(subset=["lower", "upper"])
    covered = (bounded["lower"] <= true) & (true <= bounded["upper"])
    return {
        "true": true, "mean": estimate.mean(), "bias": estimate.mean() - true, "bias_mcse": estimate.sem(),
        "sd": estimate.std(), "se": np.sqrt((rows["se"] ** 2).mean()), "rmse": np.sqrt(((estimate - true) ** 2).mean()),
        **_rate("coverage", [] if np.isnan(true) else covered),
        **_rate("power", (bounded["lower"] > 0) | (bounded["upper"] < 0)),
        "n_estimates": estimate.count(), "n_intervals": len(bounded),
    }  # fmt: skip


class Study(Tabular):
    """The replications of a simulation study. Every table has a level or a column for each key of the designs.

    A key that is also the name of a result, such as `sd`, is shown as `sd_design`.
    """

    def __init__(self, records: Sequence[Record], models: Sequence[str], level: float, method: str) -> None:
        order = {key: i for i, key in enumerate(dict.fromkeys(key_of(record["design"]) for record in records))}
        unique = {(order[key_of(record["design"])], record["replication"]): record for record in records}
        self._records = [unique[key] for key in sorted(unique)]
        self._keys = list(dict.fromkeys(key for record in self._records for key in record["design"]))
        self._names = [f"{key}_design" if key in _COLUMNS or key.endswith("_mcse") else key for key in self._keys]
        self._models, self._level, self._method = list(models), level, method

    def _long(self, rows: list[list[Any]], columns: list[str]) -> pd.DataFrame:
        """Each row begins with its record."""
        heads = [[*map(record["design"].get, self._keys), record["replication"], *rest] for record, *rest in rows]
        return pd.DataFrame(heads, columns=[*self._names, "replication", "model", *columns])

    def estimates(self) -> pd.DataFrame:
        """A row for each quantity in each fit that converged: true, estimate, se, lower and upper."""
        rows = [
            [record, model, name, record["truth"].get(name), *values]
            for record in self._records
            for model in self._models
            for name, values in record["fits"][model].get("estimates", {}).items()
        ]
        numbers = ["true", "estimate", "se", "lower", "upper"]
        return self._long(rows, ["name", *numbers]).astype(dict.fromkeys(numbers, float))

    def fits(self) -> pd.DataFrame:
        """A row for each fit, failed or not: converged, minus2ll, aic, bic, the p of its test against the first model,
        and its warnings or error as `message`.
        """
        numbers = ["minus2ll", "aic", "bic", "p"]
        rows = [
            [record, model, fit["converged"], *map(fit.get, numbers), " ".join(fit["messages"])]
            for record in self._records
            for model in self._models
            for fit in [record["fits"][model]]
        ]
        return self._long(rows, ["converged", *numbers, "message"]).astype(dict.fromkeys(numbers, float))

    def _by(self, table: pd.DataFrame, levels: list[str], measure: Any) -> pd.DataFrame:
        levels = [*self._names, *levels]
        cells = table.groupby(levels, sort=False, dropna=False)
        rows = [dict(zip(levels, key, strict=True)) | measure(cell) for key, cell in cells]
        return (pd.DataFrame(rows) if rows else pd.DataFrame(columns=levels)).set_index(levels)

    def summary(self) -> pd.DataFrame:
        """By design, model and quantity: bias, coverage, and power against 0, each with its Monte Carlo error.

        `sd` is that of the estimates, and `se` the root mean square of their standard errors. These figures rest on
        the `n_estimates` fits that converged, and the rates on the `n_intervals` of those that have an interval.
        `converged` is the share of all replications.
        """
        table, rates = self._by(self.estimates(), ["model", "name"], _performance), self.convergence()["converged"]
        return table.assign(converged=rates.reindex(table.index.droplevel("name")).to_numpy())

    def convergence(self) -> pd.DataFrame:
        """By design and model: the replications, how many failed, and the shares that converged and that warned."""

        def measure(rows: pd.DataFrame) -> dict[str, Any]:
            counts = {"replications": len(rows), "failed": int((~rows["converged"]).sum())}
            return counts | _rate("converged", rows["converged"]) | {"warned": (rows["message"] != "").mean()}

        return self._by(self.fits(), ["model"], measure)

    def comparison(self) -> pd.DataFrame:
        """By design and model: how often the likelihood-ratio test against the first model rejects, at 1 - level, and
        how often the model has the lowest AIC and BIC. Those two count where all models converged and are comparable.
        """
        fits, size = self.fits(), len(self._models)
        alike = [all(record["fits"][model].get("comparable") for model in self._models[1:]) for record in self._records]
        whole = np.repeat(alike, size) & fits["converged"]
        for name in ("aic", "bic"):
            best = fits[name].to_numpy().reshape(-1, size).argmin(axis=1)[:, None] == np.arange(size)
            fits[name] = np.where(whole, best.ravel(), np.nan)

        def measure(rows: pd.DataFrame) -> dict[str, Any]:
            rates = _rate("rejected", rows["p"].dropna() < 1 - self._level) | {"n_tests": rows["p"].count()}
            best_rates = _rate("best_aic", rows["aic"]) | _rate("best_bic", rows["bic"])
            return rates | best_rates | {"n_compared": rows["aic"].count()}

        return self._by(fits, ["model"], measure)

    def _title(self) -> str:
        failed = sum(not fit["converged"] for record in self._records for fit in record["fits"].values())
        return (
            f"Study: {len(self._records)} replications, {failed} of {len(self._records) * len(self._models)} fits "
            f"failed; {100 * self._level:g}% {'Wald' if self._method == 'wald' else self._method} intervals"
        )

    def _table(self) -> pd.DataFrame:
        return self.summary()
