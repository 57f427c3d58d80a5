"""What a FlexibleCox took over from another model. Its parameters do not hold that, so a new fit can lose it."""

from collections.abc import Hashable
from dataclasses import dataclass

from ..._core.errors import listing, warn
from ..._core.words import joined
from ..._stored import Stored
from .fitted import Fitted


@dataclass(frozen=True)
class Inherited(Stored):
    """`features` are in the words of the warning, and `columns` are those before any added terms."""

    features: tuple[str, ...]
    columns: tuple[Hashable, ...]

    @classmethod
    def of(cls, model: Fitted) -> "Inherited":
        spec, arguments = model.spec, model.training.arguments
        present = {
            "penalty": spec.penalised and not spec.penalizer,
            "pipeline": spec.design.encoder.pipeline is not None or spec.design.encoder.prepare is not None,
            "strata": "strata" in arguments,
            "entry times": "entry" in arguments,
            "weights": "sample_weight" in arguments,
            "clusters": "cluster" in arguments,
            "offset": "offset" in arguments,
            "competing causes": spec.cause is not None,
            "robust variance": spec.robust,
        }
        return cls(tuple(name for name, is_present in present.items() if is_present), tuple(spec.design.names))

    def warn_if_lost(self, refitted: Fitted) -> None:
        now = Inherited.of(refitted)
        changes = []
        if lost := [name for name in self.features if name not in now.features]:
            changes.append(f"lacks that model's {joined(lost)}")
        if dropped := [name for name in self.columns if name not in now.columns]:
            changes.append(f"lacks the columns {listing(dropped)}")
        if added := [name for name in now.columns if name not in self.columns]:
            changes.append(f"adds the columns {listing(added)}")
        if changes:
            warn(
                f"This FlexibleCox was made from another model, by fit_model or repair. Fitted by fit, it "
                f"{'; it '.join(changes)}. To refit the same model, fit the original to these rows and call "
                "fit_model(original, data). A formula, strata and the like can also be passed to fit."
            )
