import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

# Hypothesis also draws the constants in whichever of our modules the process has imported. That depends on
# the tests that ran before, and on every edit. No setting turns this off; test_examples.py checks the patch.
providers.is_local_module_file = lambda _path: False

settings.register_profile(
    "quick",
    max_examples=30,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
pytest.register_assert_rewrite("support")


@pytest.fixture(autouse=True)
def _no_configuration_from_outside(monkeypatch):
    monkeypatch.delenv("FDXD_CONFIG", raising=False)
