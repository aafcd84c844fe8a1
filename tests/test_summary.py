import pytest

from sce_torch.summary import to_its_error


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (3.2485, 5.3e-7, "3.24850000"),
        (-46.123456, 0.012, "-46.123"),
        (0.00123456, 9.99e-7, "0.0012346"),
        (1234.56, 25.0, "1235"),
        (0.5, 0.0, "0.500000000000000"),
        (0.0, 0.0, "0"),
    ],
)
def test_an_estimate_has_the_digits_of_its_error(value, error, text):
    assert to_its_error(value, error) == text
