"""Models whose R0 is another number: a type reproduction number, or an invasion number."""

import dataclasses
from collections.abc import Mapping, Sequence

from jaxseason._model.errors import ModelError, require_known
from jaxseason._model.model import Model, require_model


def by_type(model: Model, into: str | Sequence[str]) -> Model:
    """The model in which only the infections into these compartments are new.

    Its R0 is the type reproduction number: the factor by which those infections alone must be divided to
    hold the disease at its threshold. There is none if the other routes sustain it.

    Args:
        model: The model.
        into: One or more of its infected compartments.
    """
    chosen = _chosen(model, into, "into")
    return model.replace(
        field=_Counting(model, chosen),
        name=f"{model.name}, into {' and '.join(chosen)}",
        _question=dataclasses.replace(model._question, types=chosen),
    )


def invading(model: Model, infected: str | Sequence[str]) -> Model:
    """The model in which only these compartments are infected, and the other strain is resident.

    Its R0 is the invasion number: the invader's R0 along the orbit on which the resident settles from
    `state`. If that orbit repeats only after several years, give their length with `.replace(period=)`.

    Args:
        model: A model whose `infected` lists the compartments of both strains.
        infected: All the compartments that hold the invader.
    """
    chosen = _chosen(model, infected, "infected")
    resident = tuple(name for name in model.infected if name not in chosen)
    if not resident:
        raise ModelError(
            "No infected compartment is left for the resident. List both strains in the model's `infected`, "
            "and name only the invader's compartments here."
        )
    return model.replace(
        field=_Counting(model, chosen),
        infected=chosen,
        name=f"{model.name}, {' and '.join(chosen)} invading",
        _question=dataclasses.replace(model._question, resident=model._question.resident + resident),
    )


def _chosen(model: Model, names: str | Sequence[str], role: str) -> tuple[str, ...]:
    require_model(model)
    chosen = tuple(names) if isinstance(names, list | tuple) else (names,)
    if not (chosen and all(isinstance(name, str) for name in chosen)):
        raise ModelError(f"{role} must be the name of an infected compartment, or a list of such names.")
    require_known("infected compartment", chosen, model.infected)
    return tuple(dict.fromkeys(map(str, chosen)))


@dataclasses.dataclass(frozen=True)
class _Counting:
    """A model's field, with the same rates, and with the new infections of some compartments only."""

    model: Model
    counted: tuple[str, ...]

    def __call__(self, t: object, y: object, p: object) -> object:
        result = self.model.field(t, y, p)
        match result:
            case (rates, Mapping() as new):
                # A name that is no infected compartment stays, to be refused as in any model.
                dropped = set(self.model.infected) - set(self.counted)
                kept = {name: flow for name, flow in new.items() if name not in dropped}
                if new and not kept:
                    raise ModelError(
                        f"No new infection goes into {' or '.join(self.counted)}. "
                        f"Name one of: {', '.join(new)}."
                    )
                return rates, kept
        return result
