"""The blocked format against dense algebra."""

import numpy as np
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dmpc._kernels import StageMap


@given(st.integers(0, 10**6), st.integers(0, 12), st.integers(1, 40))
def test_the_product_is_that_of_the_matrix(seed, rows, columns):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((rows, columns)) * (rng.random((rows, columns)) < 0.3)
    z = rng.standard_normal(columns)
    assert_allclose(StageMap(sp.csr_array(matrix[:columns]))(z), matrix[:columns] @ z, atol=1e-12)
