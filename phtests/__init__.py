"""Are hazards proportional, how do they depart if not, and do groups differ when they are not?"""

from . import _stored, datasets, extend, simulate, weights
from ._bases.estimator import GroupTest, Resampling
from ._bases.result import GroupResult, Result
from ._core.errors import InputError, NotEstimableError, PHTestsWarning
from ._core.version import __version__ as __version__
from ._counts.risk_table import RiskTable
from ._pairwise import pairwise
from .cox._base import CoxResult, CoxTest
from .cox._model.contrast import Contrast
from .cox.adapters import model_frame
from .cox.bagdonavicius_levuliene import BagdonaviciusLevulieneTest
from .cox.competing import CompetingRisks
from .cox.flexible import FlexibleCox
from .cox.functional_form import FunctionalFormTest
from .cox.schoenfeld import SchoenfeldTest
from .cox.score_process import ScoreProcessTest
from .equality.gray import GrayTest
from .equality.lin_wang import LinWangTest
from .equality.logrank import WeightedLogRankTest
from .equality.maxcombo import MaxComboTest
from .equality.partitioned import PartitionedLogRankTest
from .equality.rmst import RMSTTest
from .equality.supremum import SupremumLogRankTest
from .equality.two_stage import TwoStageTest
from .equality.yang_prentice import YangPrenticeTest
from .interval.logrank import IntervalLogRankTest
from .pooling import PooledCause, PooledComparison, PooledCox, PooledReport, PooledResult, pool
from .ratio.cumulative import CumulativeHazardRatioTest
from .ratio.failure_rate import IncreasingFailureRateTest
from .ratio.gill_schumacher import GillSchumacherTest
from .ratio.monotone import MonotoneHazardRatioTest
from .ratio.pairs import PairsTrendTest
from .reports._check_report import CheckReport
from .reports._compare_report import CompareReport
from .reports._exposure import Exposure
from .reports._findings import Cause, Finding, FormFinding
from .reports.cox_check import check
from .reports.group_comparison import compare
from .reports.validation import Validation
from .simulate import power_study, sample_size

_stored.migration.open_old_paths(_stored.KINDS)

__all__ = [
    "BagdonaviciusLevulieneTest",
    "Cause",
    "CheckReport",
    "CompareReport",
    "CompetingRisks",
    "Contrast",
    "CoxResult",
    "CoxTest",
    "CumulativeHazardRatioTest",
    "Exposure",
    "Finding",
    "FlexibleCox",
    "FormFinding",
    "FunctionalFormTest",
    "GillSchumacherTest",
    "GrayTest",
    "GroupResult",
    "GroupTest",
    "IncreasingFailureRateTest",
    "InputError",
    "IntervalLogRankTest",
    "LinWangTest",
    "MaxComboTest",
    "MonotoneHazardRatioTest",
    "NotEstimableError",
    "PHTestsWarning",
    "PairsTrendTest",
    "PartitionedLogRankTest",
    "PooledCause",
    "PooledComparison",
    "PooledCox",
    "PooledReport",
    "PooledResult",
    "RMSTTest",
    "Resampling",
    "Result",
    "RiskTable",
    "SchoenfeldTest",
    "ScoreProcessTest",
    "SupremumLogRankTest",
    "TwoStageTest",
    "Validation",
    "WeightedLogRankTest",
    "YangPrenticeTest",
    "check",
    "compare",
    "datasets",
    "extend",
    "model_frame",
    "pairwise",
    "pool",
    "power_study",
    "sample_size",
    "simulate",
    "weights",
]
