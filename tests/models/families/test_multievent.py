"""The multievent model, against its definition and the book."""

import numpy as np
import pytest

import ecojax as ej
from tests.models.families.test_state_augmentation import RECORDS, agrees_with_its_definition

# The likelihoods are tested over uneven intervals, of which these models warn.
pytestmark = pytest.mark.filterwarnings("ignore:The intervals? after")

approx = pytest.approx
UNSURE = RECORDS.copy()
UNSURE[[0, 1, 2, 3, 4, 6, 9], [1, 0, 2, 0, 1, 1, 3]] = 3
CASES = {
    "unknown": {
        "unknown": "U",
        "survival": "~state + x",
        "detection": "~state + w",
        "assignment": "~state + w",
        "initial": "~w",
    },
    "errors": {"misclassification": "~0 + state:to + w", "unobservable": ["C"]},
    "both, with state augmentation": {
        "unknown": "U",
        "misclassification": "~state",
        "assignment": "~time",
        "detection": "~seen_last + mixture",
        "movement": "~to + Stay",
        "max_stay": 1,
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_it_is_a_sum_over_paths(case):
    # The code for an unknown state need not be the last.
    codes = {"unknown": "AUB", "errors": "AB"}.get(case, "ABU")
    records = RECORDS if case == "errors" else UNSURE
    agrees_with_its_definition(ej.models.multievent, records, codes, CASES[case])


@pytest.mark.slow
def test_the_shearwaters_as_in_the_book_and_in_marked(shared):
    birds = ej.read_captures(shared / "data" / "titis_with_uncertainty.csv")
    options = dict.fromkeys(["survival", "detection", "assignment"], "~state") | {"unknown": 3}
    fit = ej.fit_mle(ej.models.multievent(birds, **options))
    assert fit.log_likelihood == approx(-3532.3346, abs=1e-4)
    book = {"survival": [0.814, 0.837], "detection": [0.565, 0.597], "assignment": [0.189, 0.738]}
    book |= {"movement": [0.776, 0.224, 0.233, 0.767], "initial": [0.702, 0.298]}
    for name, values in book.items():
        assert fit.predict(name)["estimate"].to_numpy() == approx(values, abs=0.02)

    # hmmuMSCJS of marked 1.2.8 conditions on a known state at marking: 137 breeders, 221 others.
    known = birds.y[birds.y[np.arange(len(birds.y)), (birds.y > 0).argmax(1)] < 3]
    held = {"assignment": {"age[0]": 1}}
    fit = ej.fit_mle(ej.models.multievent(ej.Captures(known), fixed=held, **options))
    marking = 137 * np.log(137 / 358) + 221 * np.log(221 / 358)
    assert fit.log_likelihood - marking == approx(-998.4225879, abs=1e-3)
    marked = {"survival": [1.310403, 0.426106], "detection": [0.381117, -0.240844]}
    marked |= {"assignment": [-1.481170, 2.374969], "movement": [-1.779922, -1.200077]}
    for name, values in marked.items():
        assert fit.estimates[name] == approx(values, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs `unknown=`"),
        ({"misclassification": False}, "needs `unknown=`"),
        ({"misclassification": "~1", "assignment": "~state"}, "leave `assignment` out"),
        ({"unknown": "X"}, "the codes of arrays are A, B, U"),
        ({"unknown": "U", "unobservable": "U"}, "the unobservable state another name"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        ej.models.multievent(ej.Captures(UNSURE, states=list("ABU")), **options)
