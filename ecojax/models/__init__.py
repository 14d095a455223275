"""Ready models: data and formulas to a NumPyro model that all the fitters take."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ecojax.models._registry import FAMILIES as _FAMILIES

__all__ = ["ReadyModel", *sorted(_FAMILIES)]

if _TYPE_CHECKING:
    from ecojax.models._model import ReadyModel as ReadyModel
    from ecojax.models.families.capture._cjs_multistate import cjs as cjs
    from ecojax.models.families.capture._cjs_multistate import multievent as multievent
    from ecojax.models.families.capture._cjs_multistate import multistate as multistate
    from ecojax.models.families.capture._closed import closed as closed
    from ecojax.models.families.capture._hmm import hmm as hmm
    from ecojax.models.families.capture._jolly_seber import jolly_seber as jolly_seber
    from ecojax.models.families.capture._live_dead import live_dead as live_dead
    from ecojax.models.families.capture._pradel import pradel as pradel
    from ecojax.models.families.capture._robust_design import robust_design as robust_design
    from ecojax.models.families.distance._distance import distance as distance
    from ecojax.models.families.multinomial._double_observer import (
        double_observer as double_observer,
    )
    from ecojax.models.families.multinomial._removal import removal as removal
    from ecojax.models.families.nest._survival import nest_survival as nest_survival
    from ecojax.models.families.spatial._scr import scr as scr
    from ecojax.models.families.survey._abundance import nmixture as nmixture
    from ecojax.models.families.survey._abundance import royle_nichols as royle_nichols
    from ecojax.models.families.survey._community import (
        community_occupancy as community_occupancy,
    )
    from ecojax.models.families.survey._multiscale_occupancy import (
        multiscale_occupancy as multiscale_occupancy,
    )
    from ecojax.models.families.survey._multistate_occupancy import (
        multistate_occupancy as multistate_occupancy,
    )
    from ecojax.models.families.survey._occupancy import (
        dynamic_occupancy as dynamic_occupancy,
    )
    from ecojax.models.families.survey._occupancy import (
        false_positive_occupancy as false_positive_occupancy,
    )
    from ecojax.models.families.survey._occupancy import occupancy as occupancy
    from ecojax.models.families.survey._open_nmixture import open_nmixture as open_nmixture
    from ecojax.models.families.survey._time_to_detection import (
        time_to_detection as time_to_detection,
    )
    from ecojax.models.families.survey.cooccurrence._family import cooccurrence as cooccurrence
else:
    # Names load on first use, so that the command line reads the registry without JAX.
    def __getattr__(name: str) -> object:
        if name == "ReadyModel":
            return _import_module("ecojax.models._model").ReadyModel
        if name not in _FAMILIES:
            raise AttributeError(f"module 'ecojax.models' has no attribute {name!r}")
        return _FAMILIES[name].build

    def __dir__() -> list[str]:
        return sorted({*globals(), "ReadyModel", *_FAMILIES})
