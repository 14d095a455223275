"""Models built on shares of the rows and then agreed, against the model built on all rows."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import ecojax as ej
from ecojax.models._hosts import agreed

pytestmark = pytest.mark.filterwarnings("ignore:Dropped ")
SHARES = [slice(0, 1), slice(1, 25), slice(25, 60)]


@pytest.fixture(autouse=True)
def distributed(monkeypatch):
    monkeypatch.setattr(jax.distributed, "is_initialized", lambda: True)


def agree(models, sent=None):
    """Each model agreed, or its error. A thread stands for a process, and JSON for the network."""
    barrier, board = threading.Barrier(len(models), timeout=30), [None] * len(models)

    def write(array):
        assert isinstance(array, np.ndarray)
        return {"array": array.ravel().tolist(), "dtype": array.dtype.str, "shape": array.shape}

    def read(item):
        if "array" not in item:
            return item
        return np.array(item["array"], item["dtype"]).reshape(item["shape"])

    def gather(process, value):
        board[process] = json.dumps(value, default=write)
        if sent is not None:
            sent.append(len(board[process]))
        barrier.wait()
        values = [json.loads(text, object_hook=read) for text in board]
        barrier.wait()
        return values

    def run(process):
        try:
            return agreed(models[process], partial(gather, process))
        except ValueError as error:
            return error

    with ThreadPoolExecutor(len(models)) as pool:
        return list(pool.map(run, range(len(models))))


def birds(rows=60, states=1):
    """The first 25 are males, marked late, and seen in the last state only."""
    rng = np.random.default_rng(1)
    late = np.arange(rows) < 25
    first = np.where(late, rng.integers(2, 4, rows), rng.integers(0, 3, rows))[:, None]
    seen = (np.arange(5) == first) | ((np.arange(5) > first) & (rng.random((rows, 5)) < 0.5))
    codes = np.where(late[:, None], states, rng.integers(1, states + 1, (rows, 5)))
    return pd.DataFrame(
        {
            "ch": ["".join(row) for row in np.array(list("0ABC"))[seen * codes]],
            "freq": rng.integers(1, 4, rows),
            "sex": np.where(late, "M", rng.choice(["F", "M"], rows)),
            "plot": np.where(late, rng.choice(["z", "b"], rows), rng.choice(["c", "b"], rows)),
            "mass": rng.normal(0, 5, rows).round(1),
            "dose": np.where(late, 7.0, rng.integers(1, 5, rows)),
            "born": np.where(late, 0.5, 0),
            "wing": np.where(
                (np.arange(rows) % 30 == 29) | (np.arange(rows) == 0), np.nan, first.T[0]
            ),
        }
    )


def sites(visits=4):
    rng = np.random.default_rng(2)
    wind = rng.normal(size=(60, visits))
    wind[:25], wind[40, 1] = wind[0], np.nan
    y = rng.integers(0, 2, (60, visits)).astype(float)
    y[:25, 2] = y[50] = np.nan
    columns = {"y": y, "wind": wind, "day": np.tile(np.arange(visits) ** 2, (60, 1))}
    frame = {f"{k}.{j + 1}": v[:, j] for k, v in columns.items() for j in range(visits)}
    soil = np.where(np.arange(60) == 0, None, np.where(np.arange(60) < 30, "sand", "clay"))
    return pd.DataFrame({**frame, "elev": rng.normal(900, 50, 60), "soil": soil})


def cjs(frame, **options):
    return ej.models.cjs(ej.read_captures(frame, count="freq", initial_age="born"), **options)


def multistate(frame, **options):
    return ej.models.multistate(ej.read_captures(frame), **options)


def occupancy(frame, **options):
    return ej.models.occupancy(ej.read_surveys(frame), missing="drop", **options)


def dynamic(frame, **options):
    return ej.models.dynamic_occupancy(ej.read_surveys(frame, seasons=3), missing="drop", **options)


def nmixture(frame, **options):
    return ej.models.nmixture(ej.read_surveys(frame), missing="drop", **options)


CASES = [
    (birds(), cjs, {"survival": "~time + mass", "detection": "~sex * plot"}),
    (birds(), cjs, {"survival": "~age + Cohort", "detection": "~cohort:time"}),
    (birds(), cjs, {"survival": "~scale(dose) + poly(mass, 3)", "detection": "~C(dose) + Age"}),
    (birds(), cjs, {"survival": "~bs(mass, df=6) + scale(Time)", "detection": "~center(Age):sex"}),
    (birds(), cjs, {"survival": "~C(plot, ref='c') + I(sex == 'F') + offset(log(dose))"}),
    (birds(), cjs, {"survival": "~sex + time", "fixed": {"survival": {"sex[F]:time[1]": 1}}}),
    (birds(), cjs, {"detection": "~plot", "fixed": {"detection": {"sex[M]": 0.5}}}),
    (birds(), cjs, {"survival": "~plot", "priors": {"survival: plot[z]": dist.Uniform(-1, 1)}}),
    (birds(), cjs, {"survival": "~scale(wing) + sex", "missing": "drop"}),
    (birds(states=3), multistate, {"survival": "~state + mass", "detection": "~state * sex"}),
    (birds(states=3), multistate, {"fixed": {"movement": {"state[A]:to[B]": 0}}}),
    (sites(), occupancy, {"occupancy": "~soil * elev", "detection": "~scale(wind) + scale(day)"}),
    (sites(), nmixture, {"detection": "~visit + bs(wind, df=4)", "mixture": "negative_binomial"}),
    (sites(6), dynamic, {"colonization": "~season + soil", "detection": "~wind + season:visit"}),
]


def spread(model, name):
    """The matrix with the offset as its last column, and 0 in the cells that are not used."""
    predictor = model._predictors[name]
    matrix, used = predictor.design.matrix, predictor.used
    arrays = [predictor.used, *(variable.values for variable in predictor.variables.values())]
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    offset = np.broadcast_to(0 if matrix.offset is None else matrix.offset, shape)
    return np.concatenate([matrix.dense(shape), offset[..., None]], -1) * used[..., None]


@pytest.mark.parametrize(("frame", "build", "options"), CASES)
def test_shares_agree_with_the_whole(frame, build, options):
    whole = build(frame, **options)
    parts = agree([build(frame[rows], **options) for rows in SHARES])
    close = partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-11)
    np.testing.assert_array_equal(np.concatenate([part._y for part in parts]), whole._y)
    for name, expected in whole._predictors.items():
        close(np.concatenate([spread(part, name) for part in parts]), spread(whole, name))
        factors = [key for key, value in expected.variables.items() if value.levels is not None]
        for found in (part._predictors[name] for part in parts):
            assert found.columns == expected.columns
            assert [p[::2] for p in found.prior.pieces] == [p[::2] for p in expected.prior.pieces]
            close(found.design.covariance, expected.design.covariance)
            for key, variable in expected.distinct(factors).items():
                assert list(found.distinct(factors)[key].column()) == list(variable.column())

    for unknowns in (False, True):
        rows, tables = zip(*(p._counted(p._y, unknowns=unknowns) for p in parts), strict=True)
        all_rows, all_tables = whole._counted(whole._y, unknowns=unknowns)
        jax.tree.map(close, tables[0], all_tables)
        for other in tables[1:]:
            jax.tree.map(np.testing.assert_array_equal, other, tables[0])

        def same_rows(expected, *found):
            for array, share in zip(found, SHARES, strict=True):
                wanted = expected[share] if len(expected) > 1 else expected
                assert array.shape == wanted.shape
                close(array, wanted)

        jax.tree.map(same_rows, all_rows, *rows)


def test_a_level_from_elsewhere_is_predicted_at_its_mean_there():
    frame = birds()
    models = agree([cjs(frame[rows], survival="~sex + mass + Cohort") for rows in SHARES])
    found = models[1]._predictors["survival"].distinct(["sex", "cohort", "mass"])
    found = pd.DataFrame({name: variable.column() for name, variable in found.items()})
    females = frame[frame.sex == "F"]
    expected = females.mass.groupby(females.ch.str.find("A") + 1).mean()
    assert found[found.sex == "F"].cohort.tolist() == expected.index.tolist()
    np.testing.assert_allclose(found[found.sex == "F"].mass, expected)


def test_what_is_sent_does_not_grow_with_the_rows():
    def sent(rows):
        frame, sizes = birds(rows).assign(mass=np.sqrt(np.arange(rows))), []
        frame["ring"] = [f"r{i}" for i in range(rows)]
        agree([cjs(frame[i::2], survival="~sex + poly(mass, 2)") for i in (0, 1)], sizes)
        return sum(sizes)

    assert sent(3000) < 1.1 * sent(300)


def test_categories_keep_their_order():
    size = pd.Categorical(np.where(np.arange(60) < 25, "small", "large"), ["small", "large"])
    frame = birds().assign(size=size)
    for model in agree([cjs(frame[rows], survival="~size") for rows in SHARES]):
        assert model._predictors["survival"].columns == ("Intercept", "size[large]")


def other(**columns):
    return birds()[25:].assign(**columns)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (other(), {"survival": "~mass"}, "differ in the formula of survival"),
        (other(), {"fixed": {"detection": 1}}, "differ in `fixed`"),
        (other(), {"priors": {"detection": dist.Normal()}}, "differ in `priors`"),
        (other(), {"missing": "drop"}, "differ in `missing`"),
        (other(ch=lambda f: f.ch + "0"), {}, "differ in the occasions"),
        (other(ch=lambda f: f.ch.str.replace("A", "B")), {}, "has the states A, B"),
        (other(ch=["00000"] + ["A0000"] * 34), {}, "^On process 1: .*row 0.* no capture"),
        (other(mass="heavy"), {}, "`mass` holds numbers on process 0, but labels on process 1"),
        (other(mass=np.nan), {}, "^On process 1: .*`mass` is missing"),
        (other().drop(columns="mass"), {}, "^On process 1: survival uses `mass`"),
        (other(sex="m"), {}, "`sex` is spelt 'M' and 'm'"),
        (other(sex=pd.Categorical(["X"] * 35, ["X", "F"])), {}, "different orders"),
        (other(mass=-1e3), {}, r"^On process 1: .*log\(mass \+ 99\) is not finite"),
    ],
)
def test_a_fault_anywhere_raises_everywhere(frame, options, message):
    usual = {"survival": "~sex + log(mass + 99)"}
    errors = agree([cjs(birds()[:25], **usual), cjs(frame, **(usual | options))])
    assert str(errors[0]) == str(errors[1])
    with pytest.raises(ValueError, match=message):
        raise errors[0]


def test_intervals_must_agree():
    models = [ej.models.cjs(ej.read_captures(birds(), intervals=step)) for step in (1, 2)]
    assert all("differ in the intervals" in str(error) for error in agree(models))


def test_what_the_local_rows_cannot_decide_waits_for_the_fit(monkeypatch):
    model = cjs(birds()[:25], survival="~scale(dose)")
    assert "does not vary" in repr(model)
    assert all("does not vary" in str(error) for error in agree([model, model]))
    with pytest.raises(ValueError, match="does not vary"):
        ej.fit_mle(model)
    monkeypatch.undo()
    with pytest.raises(ValueError, match="does not vary"):
        cjs(birds()[:25], survival="~scale(dose)")


def test_a_share_of_the_rows_is_not_saved():
    models = [cjs(birds()[rows]) for rows in SHARES]
    with pytest.raises(ValueError, match="spread over 3 processes"):
        agree(models)[0].data._pack()
    assert models[0].data._pack()[0]["states"] == ["A"]
