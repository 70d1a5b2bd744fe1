import numpy as np
import pandas as pd
import pytest

import ivboot


def test_a_product_of_three_columns_is_that_of_their_numbers():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 6)), columns=list("yxzabc"))
    found, expected = (
        ivboot.fit(f"y ~ {term} + [x ~ z]", data, seed=1, draws=99) for term in ("a:b:c", "I(a * b * c)")
    )
    assert found.test().statistic == pytest.approx(expected.test().statistic)
