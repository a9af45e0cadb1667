import pytest

routed_only = pytest.mark.parametrize("capture", ["routed"])
device_only = pytest.mark.parametrize("capture", ["device"])
