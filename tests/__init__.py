from pathlib import Path

from hypothesis import settings

ROOT = Path(__file__).parent.parent
STORED = ROOT / "tests" / "stored"


def repeated(quick, thorough):
    """Return how much of the same to do, by the profile that the tests run under."""
    return thorough if settings.default is settings.get_profile("thorough") else quick
