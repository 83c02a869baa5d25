from tests.estimator.conftest import cloud  # noqa: F401
