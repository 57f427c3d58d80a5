"""One file for each kind of cause."""

from ..kind import CauseKind
from .curve import Nonlinearity
from .interaction import Interaction
from .rows import Outliers
from .time import TimeVaryingEffect
from .together import SharedChange

# In the order in which they extend a model: a kind may build on the columns of those before it.
CAUSE_KINDS: tuple[type[CauseKind], ...] = (Outliers, Nonlinearity, Interaction, TimeVaryingEffect, SharedChange)
