from decimal import Decimal

import pytest
from gallery_costs import COSTS

import pyfracvar as fv


@pytest.mark.parametrize("key", COSTS, ids=str)
def test_each_digit_of_a_listed_cost_is_right(key):
    name, *arguments = key
    listed = getattr(fv.gallery, name)(*arguments).cost
    last_digit = 10.0 ** Decimal(repr(listed)).as_tuple().exponent
    assert listed == pytest.approx(COSTS[key](), abs=0.6 * last_digit, rel=0)
