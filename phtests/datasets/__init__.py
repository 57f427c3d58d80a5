"""Small published data sets. All but `load_cosmesis` have the columns ``time`` and ``event`` (1 observed, 0 censored).

The data belong to the studies named below; the package's licence covers its code only.
"""

from importlib.resources import files
from typing import Literal

import pandas as pd

from .._input.options import choice

__all__ = [
    "load_cirrhosis",
    "load_cosmesis",
    "load_gastric",
    "load_kidney",
    "load_ovarian",
    "load_pbc",
    "load_rats",
    "load_rotterdam",
    "load_uis",
]


def _load(name: str) -> pd.DataFrame:
    with files(__name__).joinpath(f"{name}.csv").open() as file:
        return pd.read_csv(file)


def load_gastric() -> pd.DataFrame:
    """Days to death of 90 gastric cancer patients: ``group`` 0 had chemotherapy, 1 also had radiation.

    Gastrointestinal Tumor Study Group, as given by Stablein and Koutrouvelis (1985), from R's ``survMisc``. That
    copy lists one death in group 1 at day 547. It is 567 here, as in ``coin::GTSG``; only 567 gives the published
    statistics.

    Returns
    -------
    pandas.DataFrame
        90 rows, with the columns ``time``, ``event`` and ``group``.
    """
    return _load("gastric")


def load_ovarian() -> pd.DataFrame:
    """Days to progression of 35 ovarian cancer patients: ``group`` is stage "II" (15) or "IIA" (20).

    Fleming, O'Fallon, O'Brien and Harrington (1980), from R's ``coin``.

    Returns
    -------
    pandas.DataFrame
        35 rows, with the columns ``time``, ``event`` and ``group``.
    """
    return _load("ovarian")


def load_kidney() -> pd.DataFrame:
    """Months to exit-site infection of 119 dialysis patients: ``group`` 1 had a surgical catheter, 2 a percutaneous.

    Nahman et al. (1992), from R's ``KMsurv``.

    Returns
    -------
    pandas.DataFrame
        119 rows, with the columns ``time``, ``event`` and ``group``.
    """
    return _load("kidney")


def load_rats(source: Literal["survival", "liu-yin"] = "survival") -> pd.DataFrame:
    """Weeks to tumour of 150 female rats, three to a ``litter``: ``group`` 1 had the drug, 0 a placebo.

    Mantel, Bohidar and Ciminera (1977), from R's ``survival``. ``source="liu-yin"`` is the copy that gives Liu and
    Yin's (2016) statistics: one control's tumour is at 80 weeks, not 81, and another is censored at 78, not 73. Two
    litters could hold each of them, and the first is changed.

    Parameters
    ----------
    source : {"survival", "liu-yin"}
        Which copy of the data to load.

    Returns
    -------
    pandas.DataFrame
        150 rows, with the columns ``time``, ``event``, ``group`` and ``litter``.
    """
    rats = _load("rats")
    if choice("source", source, ("survival", "liu-yin")) == "liu-yin":
        for event, old, new in [(1, 81, 80), (0, 73, 78)]:
            rats.loc[((rats["group"] == 0) & (rats["event"] == event) & (rats["time"] == old)).idxmax(), "time"] = new
    return rats


def load_pbc() -> pd.DataFrame:
    """Days to death of the 312 patients in the Mayo biliary cirrhosis trial: ``group`` 1 has prothrombin time over 11.

    Fleming and Harrington (1991), from R's ``survival``. Patient 107 counts as 10.7 seconds (R has 17.1), which
    gives the 229/83 split of Sahoo and Sengupta (2017). A transplant is a censoring.

    Returns
    -------
    pandas.DataFrame
        312 rows, with the columns ``time``, ``event`` and ``group``.
    """
    return _load("pbc")


def load_uis() -> pd.DataFrame:
    """Days to return to drug use of 575 people in the UMARU IMPACT Study, with ten covariates.

    Hosmer, Lemeshow and May (2008), from R's ``quantreg``. The covariates are age, the Beck depression score, two
    transforms of the number of earlier treatments, recent intravenous use, race, long treatment, site, and the
    interactions of site with age and race.

    Returns
    -------
    pandas.DataFrame
        575 rows, with the columns ``time``, ``event``, ``AGE``, ``BECK``, ``ND1``, ``ND2``, ``IV3``, ``RACE``,
        ``TREAT``, ``SITE``, ``AGE_SITE`` and ``RACE_SITE``.
    """
    return _load("uis")


def load_cirrhosis() -> pd.DataFrame:
    """The patients of `load_pbc`, with the five covariates of the Mayo model in their own units.

    Fleming and Harrington (1991), from R's ``survival``: ``age`` in years, ``edema`` (0 none, 0.5 untreated or
    resolved, 1 despite diuretics), bilirubin ``bili`` in mg/dl, ``albumin`` in g/dl and prothrombin time ``protime``
    in seconds. The data are as released, with a known recording error: row 106 (patient 107) has a ``protime`` of 17.1,
    where 10.7 is right.

    Returns
    -------
    pandas.DataFrame
        312 rows, with the columns ``time``, ``event``, ``age``, ``edema``, ``bili``, ``albumin`` and ``protime``.
    """
    return _load("cirrhosis")


def load_rotterdam() -> pd.DataFrame:
    """Days from surgery for breast cancer of 2,982 women: ``event`` is 1 for a relapse, and 2 for death without one.

    The Rotterdam tumour bank, as used by Royston and Altman (2013), from R's ``survival``. ``group`` 1 had hormonal
    therapy, which was not randomised. A death after the end of follow-up for relapse counts as a censoring at that
    end. The covariates are the ``year`` of surgery, ``age``, menopause, tumour ``size`` and ``grade``, positive
    ``nodes``, progesterone and oestrogen receptors in fmol/l, and chemotherapy.

    Returns
    -------
    pandas.DataFrame
        2,982 rows, with the columns ``time``, ``event``, ``group``, ``year``, ``age``, ``meno``, ``size``,
        ``grade``, ``nodes``, ``pgr``, ``er`` and ``chemo``.
    """
    return _load("rotterdam")


def load_cosmesis() -> pd.DataFrame:
    """Months to breast retraction of 94 women with breast cancer, known only to lie in (``lower``, ``upper``].

    Finkelstein and Wolfe (1985). ``group`` "Rad" (46) had radiotherapy, and "RadChem" (48) chemotherapy too. ``upper``
    is infinite if no retraction was seen.

    Returns
    -------
    pandas.DataFrame
        94 rows, with the columns ``lower``, ``upper`` and ``group``.
    """
    return _load("cosmesis")
