"""Where things are."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "tests" / "fixtures"
HELPERS = ROOT / "tests" / "helpers"
SHARED = ROOT.parent / "shared"  # Data that is not in the repository. Tests skip without it.
