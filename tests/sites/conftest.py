import jax
import pytest

import cf_jax as cf
from tests.support import KEY, SMALL


@pytest.fixture(scope="session")
def truth():
    return cf.random_site(KEY, SMALL, 4)


@pytest.fixture(scope="session")
def survey(truth):
    return truth.survey(jax.random.key(1), 1000)


@pytest.fixture(scope="session")
def site(truth, survey):
    return cf.fit_site(SMALL, truth.ap_xy_m, *survey)
