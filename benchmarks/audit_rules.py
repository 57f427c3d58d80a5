"""The rules for what a report of `check` may say, applied from the raw rows without the library's own code for them."""

import contextlib
import inspect
import io
import re
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import lifelines
import numpy as np
import pandas as pd
from audit_fit import PlainFit

import phtests

NEAR = 0.15  # a row is near a number if their quantiles differ by no more
FEW_VALUES = 10  # a column with no more has levels, and only rows at a level are near it
WIDEST_SHIFT = 6  # residual standard deviations given one other column; rows lie within about 3 on either side
WIDEST_INTERVAL = 100
MOST_PERIODS = 12  # a term with more has a baseline hazard of its own, and no ratio is quoted for it

# A reported ratio is smoothed, and the plain one is not. Their difference then has the plain estimate's variance less
# the smoothed one's, so three plain standard errors bound it in over 99.7% of records. The allowance, on the log scale,
# is for the two fits' different splines, which a large sample would tell apart.
STANDARD_ERRORS, ALLOWANCE = 3.0, 0.03
ROUNDING = 0.01  # on the log scale, where two fits should be the same

NUMBER = r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[+-]?\d+)?"
SHAPES = {
    "rises then falls": lambda log: log.max() > max(log[0], log[-1]),
    "falls then rises": lambda log: log.min() < min(log[0], log[-1]),
    "reverses?": lambda log: log[0] * log[-1] < 0,
    "fades?": lambda log: abs(log[-1]) < abs(log[0]),
    "grows?": lambda log: abs(log[-1]) > abs(log[0]),
    "rises": lambda log: log[-1] > log[0],
    "falls": lambda log: log[-1] < log[0],
}
TAKING_ARGUMENTS = [phtests.check, phtests.FlexibleCox, lifelines.CoxPHFitter.fit] + [
    method
    for owner in (phtests.FlexibleCox, phtests.CheckReport)
    for name, method in inspect.getmembers(owner, inspect.isfunction)
    if not name.startswith("_")
]


@dataclass(frozen=True)
class Study:
    """Rows with "time", "event" and, if they are start-stop rows, "start" and "id". The rest are covariates."""

    frame: pd.DataFrame
    strata: str | None = None
    has_population: bool = True  # known from how the rows were made

    @property
    def covariates(self):
        return [name for name in self.frame if name not in ("time", "event", "start", "id", self.strata)]


class Fault(NamedTuple):
    rule: str
    detail: str


def is_printed_as(value, text):
    """Whether `text` is the value, rounded to the digits that it shows or to three significant ones."""
    digits, _, exponent = text.replace(",", "").partition("e")
    unit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
    return abs(value - float(text.replace(",", ""))) <= max(0.5001 * unit, 0.005 * abs(value) * (unit >= 1))


def label(record):
    sides = f"{record.variable} {record.value} vs {record.reference}"
    return f"{sides}{f' at {record.given}' if record.given else ''} in ({record.start:g}, {record.end:g}]"


class Audit:
    """`model` is the lifelines model of the study that `report` is about."""

    def __init__(self, study, model, report):
        self.study, self.frame, self.model, self.report = study, study.frame, model, report
        self.records = report.records
        self.admitted = self.records[self.records["withheld"].isna()]
        self.ratios = self.admitted[self.admitted["measure"] == "hazard ratio"]
        self.sets = {name: list(one.members) for name, one in report._rows.design.encoder.dummies.items()}
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            report.print_summary()
        self.text = " ".join(printed.getvalue().split())

    def faults(self):
        rules = {
            "support": self.support,
            "the data's figure": self.estimates,
            "the model's figure": self.as_given,
            "precision": self.precision,
            "words follow numbers": self.words,
            "the plot follows numbers": self.plot,
            "survival needs a population": self.survival,
            "silence is not evidence": self.verdict,
            "a suspicion is not a verdict": self.suspicions,
            "advice can be followed": self.advice,
            "numbers come from records": self.numbers,
        }
        return [Fault(rule, detail) for rule, find in rules.items() for detail in find()]

    # From records to rows.

    def columns_of(self, name):
        return tuple(self.sets.get(name, [name]))

    def setting(self, values):
        """The values by column. A level of a set of dummies sets each of its columns."""
        columns = {}
        for name, value in values.items():
            members = next((one for key, one in self.sets.items() if name == key or name in one), [])
            columns = dict.fromkeys(members, 0.0) | columns
            if name not in self.sets:
                columns[name] = value
            elif value is not None:
                columns[value] = 1.0
        return columns

    def sides(self, record):
        return [self.setting(record.given | {record.variable: value}) for value in (record.reference, record.value)]

    @cached_property
    def typical(self):
        return {
            name: column.median() if column.dtype != "category" and column.nunique() > 2 else column.mode()[0]
            for name, column in self.frame.items()
        }

    def two_rows(self, record):
        return pd.DataFrame([self.typical | side for side in self.sides(record)])

    def period(self, record):
        return record.start or -np.inf, record.end

    # 1. Support.

    def near(self, name, value):
        column = self.frame[name]
        if column.dtype == "category" or (column.nunique() <= FEW_VALUES and (column == value).any()):
            return (column == value).to_numpy()
        x = column.to_numpy(float)
        low, high = np.quantile(x, np.clip([np.mean(x < value) - NEAR, np.mean(x <= value) + NEAR], 0, 1))
        return (x >= low) & (x <= high) & (x.min() <= value <= x.max())

    def support(self):
        time, event = self.frame["time"].to_numpy(), self.frame["event"].to_numpy(bool)
        entry = np.asarray(self.frame.get("start", -np.inf))
        correlations = self.frame[self.study.covariates].corr(numeric_only=True).abs()
        for record in self.ratios.itertuples():
            start, end = self.period(record)
            events = np.count_nonzero(event & (time > start) & (time <= end))
            if not 0 < events == round(record.events):
                yield f"{label(record)}: {events} events, and the record has {record.events:g}"
            for side in self.sides(record):
                near = np.all([self.near(name, value) for name, value in side.items()], axis=0)
                if not (near & (time > start) & (entry < end)).any():
                    yield f"{label(record)}: nobody near {side} is at risk"
            if record.variable in correlations and len(others := correlations[record.variable].drop(record.variable)):
                spread = self.frame[record.variable].std() * np.sqrt(1 - others.max() ** 2)
                is_number = self.frame[record.variable].nunique() > 2
                if is_number and abs(record.value - record.reference) > WIDEST_SHIFT * spread:
                    yield f"{label(record)}: it holds {others.idxmax()} fixed, which nearly determines it"

    # 2. The data's figure.

    @cached_property
    def plain(self):
        """The repair's splines and products, with a step at each end of a reported period."""
        form, steps = self.report.repair().get_params(), {}
        by_period = self.records.query("measure == 'hazard ratio' and end < inf")
        for name, ends in by_period.groupby("variable", sort=False)["end"]:
            for column in self.columns_of(name) if ends.nunique() < MOST_PERIODS else ():
                steps[column] = steps.get(column, set()) | set(ends)
        products = {pair: tuple(map(self.columns_of, pair)) for pair in form["interactions"]}
        for (first, second), columns in products.items():
            if f"{first}*{second}" in (form["time_varying"] or {}):
                cuts = set().union(*(steps.get(name, ()) for name in columns[0] + columns[1]))
                steps |= dict.fromkeys([columns, *columns[0], *columns[1]], cuts)
        study, curves = self.study, list(form["nonlinear"])
        return PlainFit(study.frame, study.covariates, study.strata, curves, products.values(), form["outlying"], steps)

    @cached_property
    def recomputed(self):
        """Each admitted log hazard ratio, beside the plain fit's and its standard error."""
        n_periods = self.records.groupby("variable", sort=False)["end"].nunique()
        ratios = self.ratios[self.ratios["variable"].map(n_periods) <= MOST_PERIODS]
        plain = [self.plain.log_ratio(self.two_rows(one), *self.period(one)) for one in ratios.itertuples()]
        table = pd.DataFrame(plain, ratios.index, ["plain", "error"], float)
        return ratios.join(table).assign(difference=np.log(ratios["estimate"]) - table["plain"])

    def estimates(self):
        is_unsmoothed = not self.report.causes and self.report.ties == "efron"
        for record in self.recomputed.itertuples():
            if not abs(record.difference) <= (
                ROUNDING if is_unsmoothed else STANDARD_ERRORS * record.error + ALLOWANCE
            ):
                low, plain, high = np.exp(record.plain + np.array([-1.96, 0, 1.96]) * record.error)
                yield (
                    f"{label(record)}: {record.estimate:.3g} ({record.lower:.3g} to {record.upper:.3g}), and the "
                    f"plain fit has {plain:.3g} ({low:.3g} to {high:.3g}){', quoted' * record.quoted}"
                )

    def as_given(self):
        """The ratio that a sentence ascribes to the user's model must be lifelines' own."""
        records = list(self.ratios[self.ratios["quoted"]].itertuples())
        if records:
            rows = pd.concat(map(self.two_rows, records), ignore_index=True).astype(
                dict(self.frame.select_dtypes("category").dtypes)
            )
            predictors = np.asarray(self.model.predict_log_partial_hazard(rows)).reshape(-1, 2)
            for record, log_ratio in zip(records, np.diff(predictors)[:, 0], strict=True):
                if not abs(np.log(record.as_given) - log_ratio) <= ROUNDING:
                    yield f"{label(record)}: {record.as_given:.3g}, and lifelines has {np.exp(log_ratio):.3g}"

    # 3. Precision.

    def precision(self):
        for record in self.ratios.itertuples():
            if not 0 < record.lower <= record.estimate <= record.upper <= WIDEST_INTERVAL * record.lower:
                yield f"{label(record)}: {record.estimate:.3g} ({record.lower:.3g} to {record.upper:.3g})"
        for record in self.records.drop(self.admitted.index).itertuples():
            if record.quoted or not record.withheld.strip():
                yield f"{label(record)}: withheld, yet quoted or without a reason"

    # 4. Words follow numbers.

    def words(self):
        """A title's verb must fit each comparison that clearly changes, and a sentence's verb its own figures."""

        def wrong_verb(sentence, estimates):
            verb = next((verb for verb in SHAPES if re.search(rf" {verb}\b", sentence)), None)
            return verb is not None and len(estimates) > 1 and not SHAPES[verb](np.log(estimates))

        for position, cause in enumerate(self.report.causes):
            if cause.kind not in ("time", "together"):
                continue
            ratios = self.ratios[self.ratios["cause"].isin([position])]
            comparison = ratios[["variable", "reference", "value", "given"]].map(repr).sum(axis=1)
            for _, series in ratios.sort_values("start").groupby(comparison):
                changes = series["quoted"].any() or series["lower"].max() > series["upper"].min()
                crosses = series["lower"].max() > 1 > series["upper"].min()
                hides_reversal = crosses and re.search(r" (fade|grow)s?\b", cause.title)
                if hides_reversal or (changes and wrong_verb(cause.title, series["estimate"].to_numpy())):
                    estimates = series["estimate"].round(2).tolist()
                    yield f"{cause.title} But {label(series.iloc[0])} and after has {estimates}"
            for sentence in cause.description.split(". "):
                estimates = re.findall(rf"({NUMBER}) \((?:95% CI )?{NUMBER} to", sentence)
                numbers = np.array([float(text.replace(",", "")) for text in estimates])
                if len(set(numbers)) > 1 and wrong_verb(sentence, numbers):
                    yield sentence

    def plot(self):
        """A plotted hazard ratio must move the way that its quoted records do, from each period to the next."""
        drawn = self.report.plot_data
        by_period = self.ratios[self.ratios["quoted"] & ((self.ratios["start"] > 0) | (self.ratios["end"] < np.inf))]
        for term, series in by_period.sort_values("start").groupby("term", sort=False):
            curve = drawn[drawn["term"] == term]
            if curve["column"].nunique() != 1 or series["start"].duplicated().any():
                continue  # a panel with several curves
            periods = (curve["time"].between(*self.period(one), "right") for one in series.itertuples())
            means = np.array([curve["coefficient"][period].mean() for period in periods])
            if (np.diff(means * curve["units"].iloc[0]) * np.diff(series["estimate"]) < 0).any():
                yield f"{term}: {series['estimate'].round(2).tolist()}, and the plot has {means.round(3).tolist()}"

    # 5 to 8.

    def survival(self):
        survival = self.admitted[self.admitted["measure"] == "survival difference"]
        is_told = bool(re.search(r"survival at|To predict|Compare survival", self.text))
        if not self.study.has_population and (len(survival) or is_told):
            yield "survival is given for rows that describe no population"
        if "start" in self.frame and self.frame["start"].min() > 0:
            for sentence in re.findall(r"survival at .*? by", self.text):
                if "among those" not in sentence:
                    yield f"entry is late, and no condition is named: {sentence}"

    def verdict(self):
        report, verdict = self.report, self.report.verdict
        subjects = self.frame["id"].nunique() if "id" in self.frame else len(self.frame)
        if f"{subjects:,} subjects, {self.frame['event'].sum():,} event" not in verdict:
            yield f"the counts are wrong: {verdict}"
        smallest = min(report.p_value, 1.0 if report.global_p_value is None else report.global_p_value)
        if smallest <= 2 * report.alpha and "no evidence" in verdict.lower() and "rule out" not in verdict:
            yield f"p is {smallest:.2g}: {verdict}"
        if not report.causes and not np.isclose(report.global_p_value, report.results["schoenfeld"].p_value):
            yield f"the global p-value, {report.global_p_value:.3g}, is not Schoenfeld's"

    def suspicions(self):
        for warning in self.report._suspicions:
            if not re.search(r"\d|each row", warning) or not re.search(r"\bIf\b|\bsound\b", warning):
                yield f"it lacks its evidence or its innocent reading: {warning}"
        if any(not cause.negligible for cause in self.report.causes) and "What to do" not in self.text:
            yield "there is a finding, and no advice"
        if "Do not report" in self.text:
            yield "the advice is displaced"

    def advice(self):
        text = " ".join([self.text, *(cause.advice for cause in self.report.causes)])
        for repaired, name in set(re.findall(r"report\.(repair\(\)\.)?(\w+)", text)):
            if not hasattr(self.report.repair() if repaired else self.report, name):
                yield f"report.{repaired}{name} does not exist"
        arguments = {name for function in TAKING_ARGUMENTS for name in inspect.signature(function).parameters}
        for name in set(re.findall(r"\b([a-z_]+)=", text)) - arguments:
            yield f"nothing takes {name}="
        for kind in set(re.findall(r"plot\(kind='([\w-]+)'\)", text)):
            try:
                self.report.curves(kind)
            except phtests.InputError as error:
                yield f"plot(kind='{kind}') is refused: {error}"

    # Sentences and tables.

    def numbers(self):
        for position, cause in enumerate(self.report.causes):
            yield from self._numbers_in(cause, self.admitted[self.admitted["cause"].isin([position])])
            for ratio in cause.ratios["hazard_ratio"].dropna():
                if not np.isclose(ratio, self.ratios["estimate"]).any():
                    yield f"the table of '{cause.title}' has {ratio:.3g}"
        limits = self.admitted.query("measure == 'largest change'")["upper"]
        for text in re.findall(rf"(?:beyond a factor of|factor of up to) ({NUMBER})", self.report.verdict):
            if not any(is_printed_as(limit, text) for limit in limits):
                yield f"the verdict has {text}"

    def _numbers_in(self, cause, records):
        """Each interval must be one quoted record's, and any other number a part of one or a value in the rows."""
        text, quoted = cause.description, records[records["quoted"]]
        interval = rf"({NUMBER}) \((?:95% CI )?({NUMBER}) to ({NUMBER})\)"
        for printed in re.findall(interval, text):
            figures = quoted[["estimate", "lower", "upper"]].to_numpy()
            if not any(all(map(is_printed_as, three, printed)) for three in figures):
                yield f"'{cause.title}' has {printed[0]} ({printed[1]} to {printed[2]})"
        text = re.sub(interval, "", text)
        # Facts about single rows, counts, p-values and the reason for withholding a figure are not estimates.
        text = re.sub(r"This finding rests on .*? p = \S+|\d+ more\b|than 1 point|\d+ rows have", "", text)
        text = re.sub(r"\S+ is .*? in rows? .*? elsewhere\.|Its size is not estimable: .*?\.(?!\d)", "", text)
        values = [*quoted["reference"], *quoted["value"], *(v for given in quoted["given"] for v in given.values())]
        words = [*self.frame, *self.sets, *(value for value in values if isinstance(value, str))]
        levels = [name.removeprefix(f"{key}_") for key, members in self.sets.items() for name in members]
        for word in sorted([*words, *levels], key=len, reverse=True):
            text = re.sub(rf"(?<![\w.]){re.escape(word)}(?!\w|\.\d)", "", text)
        points = 100 * quoted.query("measure == 'survival difference'")["estimate"].abs()
        allowed = [*values, *quoted["start"], *quoted["end"], *quoted["as_given"], *points]
        for printed in re.findall(NUMBER, text):
            if not any(is_printed_as(value, printed) for value in allowed if not isinstance(value, str | None)):
                yield f"'{cause.title}' has {printed}"


def changed_by_penalty(unpenalised, penalised):
    """The data's figures must be the same whatever the penalty, in two audits of one frame."""
    first, second = (audit.ratios["estimate"].to_numpy() for audit in (unpenalised, penalised))
    if len(first) != len(second) or not np.allclose(np.log(first), np.log(second), atol=ROUNDING):
        yield Fault("the data's figure", "the penalty changes the records")
