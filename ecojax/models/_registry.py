"""The families of ready models. Nothing here imports JAX."""

from ecojax.models._declaration import DataKind, Declaration
from ecojax.models.families import capture, distance, multinomial, nest, spatial, survey

#: By name, in the order of the command line's help.
FAMILIES: dict[str, Declaration] = {}


def register(*declarations: Declaration) -> None:
    """Add families to `ecojax.models`, saved files, study design and the command line."""
    FAMILIES.update({declaration.name: declaration for declaration in declarations})


def declared(family: object) -> Declaration | None:
    """The declaration of a family that is given by its name or by its function."""
    if isinstance(family, str):
        return FAMILIES.get(family)
    found = FAMILIES.get(getattr(family, "__name__", ""))
    return found if found is not None and found.build is family else None


def data_kinds() -> dict[str, DataKind]:
    """The kinds of data that any family takes, by name."""
    return {name: kind for family in FAMILIES.values() for name, kind in family.kinds.items()}


register(*capture.FAMILIES)
register(*survey.FAMILIES)
register(*multinomial.FAMILIES)
register(distance.DISTANCE)
register(*nest.FAMILIES)
register(spatial.SCR)
