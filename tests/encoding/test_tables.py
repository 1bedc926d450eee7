import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

import gpyx
from gpyx.encoding import read_target

from .tools import shops

CONTAINERS = {
    "nullable": lambda x: x.convert_dtypes(),
    "categories": lambda x: x.astype({"town": "category", "format": "category"}),
    "objects": lambda x: x.astype(object),
    "pandas from a file": lambda x: pd.read_csv(io.StringIO(x.to_csv(index=False)), parse_dates=["opened"]),
    "polars from a file": lambda x: pl.read_csv(x.to_csv(index=False).encode()),
    "polars with types": lambda x: pl.read_csv(x.to_csv(index=False).encode(), try_parse_dates=True).with_columns(
        pl.col("town").cast(pl.Categorical)
    ),
    "columns": lambda x: x.to_dict("list"),
    "records": lambda x: x.to_dict("records"),
    "structured array": lambda x: x.to_records(index=False),
    "rows": lambda x: x.to_numpy().tolist(),
    "array": lambda x: x.to_numpy(),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_container_gives_the_same_features(name):
    (x, y), encoder = shops(), gpyx.Encoder()
    expected, other = encoder.fit_transform(x, y), CONTAINERS[name](x)
    torch.testing.assert_close(gpyx.Encoder().fit_transform(other, y), expected, rtol=0, atol=1e-10)
    torch.testing.assert_close(encoder.transform(other), encoder.transform(x), rtol=0, atol=1e-10)
    pd.testing.assert_frame_equal(x, shops()[0])


def test_the_package_imports_no_library_of_frames_for_an_encoder():
    sources = [path.read_text("utf-8") for path in Path(gpyx.encoding.__file__).parent.glob("*.py")]
    assert sources and not [text for text in sources if re.search(r"(import|from) (pandas|polars|pyarrow)", text)]


def test_a_row_is_encoded_alone_whatever_other_columns_there_are():
    x, y = shops()
    encoder = gpyx.Encoder().fit(x.assign(id=[f"shop {row}" for row in x.index]), y)
    shuffled = x.iloc[:, ::-1].assign(notes=[["any", "thing"]] * len(x))
    torch.testing.assert_close(encoder.transform(shuffled[5:6]), encoder.transform(x)[5:6], rtol=0, atol=1e-14)
    for empty in (None, np.nan, pd.NA, pd.NaT):
        assert encoder.transform(pd.DataFrame(dict.fromkeys(x, [empty] * 2))).isfinite().all()


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([1.0, -np.inf, 2.0], "-inf at row 1. Replace"),
        (["1,234", "12", "3,000.5"], r"numbers as text, such as '1,234' at row 0.*categorical=\['a'\]"),
        (["12", "n/a", "13"], "numbers as text, such as 'n/a' at row 1"),
        ([12, "n/a", 13.5], "numbers as text, such as 'n/a' at row 1"),
        (["$5", "$7.50", "$12"], "numbers as text"),
        ([*map(str, range(30)), "thirty"], "'thirty' at row 30"),
        ([[1], [2], [3]], "one value in each row"),
        ([1j, 2, 3], "complex"),
    ],
)
def test_a_bad_training_column_is_named(column, message):
    encoder = gpyx.Encoder()
    with pytest.raises((ValueError, TypeError), match=f"Column 'a'.*{message}"):
        encoder.fit({"b": range(len(column)), "a": column})
    with pytest.raises(RuntimeError, match="not fitted"):
        encoder.transform({"b": [1]})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.drop(columns="town"), "lacks the column 'town'.*Add it"),
        (lambda x: x.assign(stock=np.inf), "'stock'.*inf at row 0"),
        (lambda x: x.assign(area="52"), "'area'.*numbers in training.*text, such as '52'.*Convert"),
        (lambda x: x.assign(area=pd.Timedelta(1)), "'area'.*now holds durations"),
        (lambda x: x.assign(opened=2020), "'opened'.*dates in training"),
        (lambda x: x.assign(opened="soon"), "'opened'.*'soon' at row 0"),
        (lambda x: x.assign(town=3), "'town'.*now holds numbers"),
        (lambda x: x.assign(late="yes"), "'late'.*now holds text"),
        (lambda x: x.to_numpy()[:, :4], "the 6 columns"),
        (lambda x: x.iloc[0], "a table of one row"),
        (lambda x: x[:0], "at least one row"),
        (lambda x: pd.concat([x, x.town], axis=1), "more than one column named 'town'"),
    ],
)
def test_a_bad_new_column_is_named(change, message):
    x, y = shops()
    with pytest.raises(ValueError, match=message):
        gpyx.Encoder().fit(x, y).transform(change(x))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_levels": -1}, "max_levels"),
        ({"categorical": ["twon"]}, "categorical names the column 'twon'"),
        ({"categorical": [True, False]}, "not booleans"),
        ({"date_format": "dd/mm/yyyy"}, "strptime"),
        ({"date_format": {"town": "%Y"}}, "'town'.*must hold dates"),
        ({"dayfirst": "yes"}, "dayfirst"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gpyx.Encoder(**options).fit(*shops())


@pytest.mark.parametrize(
    ("y", "values", "is_labels"),
    [
        ([1, 2], [1.0, 2.0], False),
        (pd.Series([1, 2], dtype="Int8"), [1.0, 2.0], False),
        (pl.DataFrame({"y": [1.5, 2]}), [1.5, 2.0], False),
        (torch.eye(2, requires_grad=True), [[1.0, 0.0], [0.0, 1.0]], False),
        (torch.tensor([True, False]), [True, False], True),
        (pd.Series([True, False], dtype="boolean"), [True, False], True),
        (pd.Series([7, 3], dtype="category"), [7, 3], True),
        (pl.Series(["b", "a"], dtype=pl.Categorical), ["b", "a"], True),
        (np.array([["b"], ["a"]]), ["b", "a"], True),
    ],
)
def test_a_target_is_read_from_any_container(y, values, is_labels):
    found = read_target(y)
    assert (repr(found[0].tolist()), found[1]) == (repr(values), is_labels)


@pytest.mark.parametrize(
    "y",
    [
        pd.Series([1, np.nan], name="price"),
        pd.Series([1, pd.NA], name="price", dtype="Int64"),
        pd.DataFrame({"price": ["a", None]}),
        pl.Series("price", [True, None]),
    ],
)
def test_a_missing_target_is_named(y):
    with pytest.raises(ValueError, match=r"'price', is missing at row 1.*Drop those rows"):
        gpyx.Encoder().fit([1.0, 2.0], y)
