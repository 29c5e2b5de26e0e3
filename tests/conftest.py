import os

import pytest

os.environ.update(
    WANDB_MODE="disabled", WANDB_ERROR_REPORTING="false", OMP_NUM_THREADS="1", MPLBACKEND="agg"
)


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    os.environ["ANTN_CACHE_DIR"] = str(tmp_path_factory.mktemp("cache"))
