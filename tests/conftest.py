import os

# Set before NumPy loads: parallel test workers gain nothing from BLAS threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

import gelmodels as gm
from tests.helpers import MROZ_FORMULA, iv_frame

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("quick")


@pytest.fixture
def mroz():
    return gm.datasets.load_mroz()


@pytest.fixture
def mroz_el(mroz):
    return gm.GELModel.from_formula(MROZ_FORMULA, mroz).fit()


@pytest.fixture
def frame():
    return iv_frame()
