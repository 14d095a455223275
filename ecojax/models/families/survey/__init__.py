"""The families for repeated visits to sites, and their declarations."""

from ecojax.models._declaration import DataKind, Declaration, Option

_SURVEYS = DataKind("surveys", "ecojax.data:Surveys", "ecojax.data:read_surveys")
_MIXTURES = ("poisson", "negative_binomial", "zero_inflated_poisson")


def _family(
    name: str, parameters: str, *options: Option, planned: str = "one_season"
) -> Declaration:
    module, planned = f"{__name__}._{name}", f"{__name__}._planned:{planned}"
    return Declaration(name, module, _SURVEYS, tuple(parameters.split()), options, planned)


FAMILIES = (
    _family("occupancy", "occupancy detection"),
    _family("royle_nichols", "abundance detection"),
    _family("false_positive_occupancy", "occupancy detection false_positive certainty"),
    _family(
        "dynamic_occupancy", "initial colonization persistence detection", planned="several_seasons"
    ),
    _family(
        "nmixture",
        "abundance detection",
        Option("mixture", "NAME", "For nmixture.", choices=_MIXTURES),
        Option("beta_binomial", "", "For nmixture: overdispersed counts.", bool),
    ),
    _family(
        "community_occupancy",
        "colonization retention initial occupancy detection",
        planned="community",
    ),
)
