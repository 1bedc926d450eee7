import numpy as np
import pandas as pd
import pytest

from gpyx._arrays import as_float64, match_columns, require_finite


def test_mixed_and_nullable_columns_are_numbers():
    frame = pd.DataFrame({"a": [True, False], "b": pd.array([1, 2], dtype="Int64"), "c": np.float32([0.5, 1])})
    assert as_float64(frame, "x").tolist() == [[1, 1, 0.5], [0, 2, 1]]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ([[1, 2], [3, "4"]], "'4' at row 1, column 1"),
        ([[1, 2], [3]], "rectangular"),
        ([[1, 2], [None, 3]], "row 1, column 0"),
        (np.ma.masked_equal([[1, 2], [3, 0]], 0), "row 1, column 1"),
        (np.array([[1j]]), "real numbers"),
        (pd.DataFrame({"a": [1, 2], "day": pd.to_datetime(["2020-01-01", "2020-01-02"])}), "column 'day'"),
        (pd.DataFrame({"a": pd.array([1, None], dtype="Int64"), "b": [1.0, 2.0]}), "row 1"),
        (np.array([[[1.0], [2.0]], [[np.inf], [1.0]]]), "row 0 of batch member 1"),
    ],
)
def test_the_first_bad_entry_is_named(value, message):
    with pytest.raises((ValueError, TypeError), match=message):
        require_finite(as_float64(value, "x"), "x")


def test_repeated_column_names_are_refused():
    with pytest.raises(ValueError, match="more than one column named 'a'"):
        match_columns(pd.DataFrame([[1, 2]], columns=["a", "a"]), None, "x")
