"""A family with a data class of its own, laid out as one in `models/families/` would be.

It is occupancy from a removal design: each site is searched until the species is first found.
"""

from ecojax.models._declaration import DataKind, Declaration, Option

SEARCHES = DataKind(
    "searches",
    f"{__name__}._data:Searches",
    f"{__name__}._data:read_searches",
    (Option("rounds", "N", "The most searches of a site.", int),),
)
DECLARATION = Declaration(
    name="first_detection",
    module=f"{__name__}._family",
    data=SEARCHES,
    parameters=("occupancy", "finding"),
    options=(Option("searchers", "N", "For first_detection: the people who search at once.", int),),
    planned=f"{__name__}._family:planned",
)
