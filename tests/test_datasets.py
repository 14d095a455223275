"""The simulated studies: one for each family, always the same, and fitted back to their truth."""

import subprocess
import sys
import zlib
from functools import cache

import numpy as np
import pandas as pd
import pytest

import ecojax as ej
from tests import ROOT

FAMILIES = sorted(set(ej.models.__all__) - {"ReadyModel"})
NAMES = [*FAMILIES, "camera_traps", "sightings", "spatial_occupancy", "unseen_species"]
#: Of each table as CSV. The manual quotes results on these data, so they must not drift.
CHECKSUMS = {
    "camera_traps": 2326612177,
    "cjs": 3402959378,
    "closed": 31857180,
    "community_occupancy": 3824515707,
    "cooccurrence": 2210736450,
    "distance": 2890872866,
    "double_observer": 1052270607,
    "dynamic_occupancy": 1681252195,
    "false_positive_occupancy": 720871207,
    "hmm": 1910144335,
    "jolly_seber": 1108015709,
    "live_dead": 3256426997,
    "multievent": 3523337255,
    "multiscale_occupancy": 1242651808,
    "multistate": 4044234932,
    "multistate_occupancy": 3939733276,
    "nest_survival": 4256129292,
    "nmixture": 193118661,
    "occupancy": 878120637,
    "open_nmixture": 214504829,
    "pradel": 4074335882,
    "removal": 3496759753,
    "robust_design": 3694017858,
    "royle_nichols": 1920967455,
    "scr": 1104376122,
    "sightings": 465918628,
    "spatial_occupancy": 2315819327,
    "time_to_detection": 3047008053,
    "unseen_species": 502638073,
}


@cache
def study_of(name):
    return getattr(ej.datasets, name)()


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_has_a_study_and_a_page(family):
    assert family in ej.datasets.__all__
    assert f"ej.models.{family}(study.data" in repr(study_of(family))
    page = f"{family.replace('_', '-')}.md"
    assert f"ej.datasets.{family}()" in (ROOT / "docs/families" / page).read_text()
    assert f"]({page})" in (ROOT / "docs/families/index.md").read_text()


@pytest.mark.parametrize("name", NAMES)
def test_the_default_data_never_change(name):
    text = study_of(name).table.to_csv(lineterminator="\n")
    assert zlib.crc32(text.encode()) == CHECKSUMS[name]


def test_another_seed_gives_another_study_of_the_same_truth():
    first, other = study_of("occupancy"), ej.datasets.occupancy(seed=1)
    assert not other.table.equals(first.table)
    assert other.truth.equals(first.truth)


@pytest.mark.parametrize("seed", [None, -1, 1.5, True, 2**32])
def test_a_bad_seed_is_refused(seed):
    with pytest.raises(ValueError, match="must be a whole number from 0"):
        ej.datasets.cjs(seed=seed)


def test_a_variant_leaves_the_true_model_as_it_was():
    study = study_of("occupancy")
    assert study.model(occupancy="~1").formulas == {"occupancy": "~1", "detection": "~temperature"}
    assert study.model().formulas["occupancy"] == "~forest + fish"


def test_the_cameras_stand_on_land_and_have_its_habitat():
    study = study_of("camera_traps")
    places = study.stations[["easting", "northing"]].to_xarray()
    forest = study.grid["forest"].sel(easting=places["easting"], northing=places["northing"])
    assert forest.values.tolist() == study.stations["forest"].tolist()
    assert study.grid["forest"].isnull().any()


def test_the_reader_finds_the_days_that_the_cameras_worked():
    study = study_of("camera_traps")
    stations = study.stations
    stood = (stations["retrieval"] - stations["setup"]).dt.days
    down = ((stations["Problem1_to"] - stations["Problem1_from"]).dt.days + 1).fillna(0)
    assert down.any()
    assert np.nansum(study.data.covariate("effort"), 1).tolist() == (stood - down).tolist()


@pytest.mark.compiles
def test_the_studies_need_no_jax():
    script = f"import sys, ecojax as ej\nfor name in {NAMES}: getattr(ej.datasets, name)()\n"
    script += "assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", script], cwd=ROOT, check=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_model_recovers_the_truth(name):
    study = study_of(name)
    fit = ej.fit_mle(study.model())
    assert fit.converged and fit.warnings == []
    pd.testing.assert_index_equal(fit.coefficients.index, study.truth.index, exact=False)
    pairs = [(fit.coefficients, study.truth)]
    pairs += [(getattr(fit, method)(), truth) for method, truth in study.totals.items()]
    for table, truth in pairs:
        assert table.index.tolist() == truth.index.tolist()
        error = table["estimate"] - truth
        if "observed" in table:  # A site's richness is a small count, and far from normal.
            assert abs(error.sum()) < 4 * np.sqrt((table["se"] ** 2).sum())
        else:
            assert (error.abs() < 4 * table["se"]).all()
