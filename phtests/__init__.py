"""Are hazards proportional, how do they depart if not, and do groups differ when they are not?"""

from . import datasets, weights
from ._core.errors import InputError, NotEstimableError, PHTestsWarning
from ._core.estimator import GroupTest, Resampling
from ._core.result import GroupResult, Result
from ._core.risk_table import RiskTable
from ._pairwise import pairwise
from .equality.logrank import WeightedLogRankTest
from .equality.maxcombo import MaxComboTest
from .equality.partitioned import PartitionedLogRankTest
from .equality.rmst import RMSTTest
from .equality.two_stage import TwoStageTest
from .ratio.cumulative import CumulativeHazardRatioTest
from .ratio.failure_rate import IncreasingFailureRateTest
from .ratio.gill_schumacher import GillSchumacherTest
from .ratio.monotone import MonotoneHazardRatioTest

__version__ = "0.1.0"
