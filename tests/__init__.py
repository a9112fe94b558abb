"""The tests. Each folder is for the package's folder of the same name."""

import pytest

pytest.register_assert_rewrite("tests.helpers")
