"""What a FlexibleCox took over from another model. Its parameters do not hold that, so a new fit can lose it."""

from collections.abc import Hashable
from dataclasses import dataclass

from ..._core.errors import listing, warn
from ..._core.words import joined
from ..._stored import Stored
from .._design.data import CoxData
from .fitted import Fitted

_ID, _SAMPLING = "subject identifier", "reading of the weights as sampling weights"
_ARGUMENTS = {  # of fit, that restore a feature
    "strata": "strata=",
    "entry times": "entry=",
    "weights": "sample_weight=",
    "clusters": "cluster=",
    _ID: "id=",
    _SAMPLING: "weight_type='sampling'",
    "offset": "offset=",
    "competing causes": "cause=",
}


@dataclass(frozen=True)
class Inherited(Stored):
    """`features` are in the words of the warning, and `columns` are those before any added terms."""

    features: tuple[str, ...]
    columns: tuple[Hashable, ...]

    @classmethod
    def of(cls, model: Fitted, rows: CoxData | None) -> "Inherited":
        spec, arguments = model.spec, model.training.arguments
        if rows is None:  # a stored report keeps only what was declared
            names = spec.source.names
            by_id, sampling = "id" in names and names["id"] == names.get("cluster"), spec.weight_type == "sampling"
        else:
            by_id, sampling = rows.sample.cluster_is_id, rows.fractional
        present = {
            "penalty": spec.penalised and not spec.penalizer,
            "pipeline": spec.design.encoder.pipeline is not None or spec.design.encoder.prepare is not None,
            "strata": "strata" in arguments,
            "entry times": "entry" in arguments,
            "weights": "sample_weight" in arguments,
            "clusters": "cluster" in arguments and not by_id,
            _ID: "cluster" in arguments and by_id,
            _SAMPLING: sampling,
            "offset": "offset" in arguments,
            "competing causes": spec.cause is not None,
            "robust variance": spec.robust,
        }
        return cls(tuple(name for name, is_present in present.items() if is_present), tuple(spec.design.names))

    def warn_if_lost(self, refitted: Fitted, rows: CoxData) -> None:
        now = Inherited.of(refitted, rows)
        # The same column can come as id or as cluster.
        units = {"clusters": rows.cluster, _ID: rows.independent_unit}
        kept = {*now.features, *(name for name, codes in units.items() if codes is not None)}
        changes = []
        if lost := [name for name in self.features if name not in kept]:
            changes.append(f"lacks that model's {joined(lost)}")
        if dropped := [name for name in self.columns if name not in now.columns]:
            changes.append(f"lacks the columns {listing(dropped)}")
        if added := [name for name in now.columns if name not in self.columns]:
            changes.append(f"adds the columns {listing(added)}")
        if changes:
            arguments = [_ARGUMENTS[name] for name in lost if name in _ARGUMENTS]
            advice = f" Pass {joined(arguments)} to fit, as for the original." if arguments else ""
            warn(
                f"This FlexibleCox was made from another model, by fit_model or repair. Fitted by fit, it "
                f"{'; it '.join(changes)}.{advice} To refit the same model in full, fit the original to these rows "
                "and call fit_model(original, data). A formula can also be passed to fit."
            )
