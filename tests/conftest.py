import os
import tempfile

import pytest
from hypothesis import settings

from eln_study.workspace.mlflow_client import prepare_mlflow

prepare_mlflow()
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["OMP_NUM_THREADS"] = "1"  # as in a worker; bit-identity holds for one thread count

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def private_caches():
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_CACHE_HOME"] = folder
        yield
