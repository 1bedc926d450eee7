"""Configs as people save and type them."""

import unicodedata

import numpy as np
import pytest

from gpyx.experiments.config import load_config
from gpyx.experiments.tables import ConfigError
from gpyx.experiments.text import existing_spelling, read_toml

CONFIG = """seeds = [0]

[data]
name = "béton"
prepare = [{ step = "keep_columns", columns = ["durée"] }, { step = "replace_targets", share = 0.1 }]

[split]
train = 0.75

[model]
class = "InducingGP"
num_inducing = 4
standardize = true
kernel = { class = "MaternKernel", nu = 1.5 }

[fit]
max_iter = 10
"""


def decomposed(text):
    return unicodedata.normalize("NFD", text)


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        path = tmp_path / "essai n° 2 (copie).toml"
        path.write_bytes(text.encode(encoding))
        return path

    return save


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_line_ends_and_accents_make_no_difference(saved, encoding, line_end):
    table = read_toml(saved(decomposed(CONFIG).replace("\n", line_end), encoding))
    assert table["data"]["name"] == "b\xe9ton"
    assert table == read_toml(saved(CONFIG))


def test_a_code_page_is_not_guessed(saved):
    with pytest.raises(ConfigError, match=r"Line 4 of .* Save the file as UTF-8"):
        read_toml(saved(CONFIG, "cp1252"))


def test_files_and_columns_are_found_however_their_accents_are_stored(saved, tmp_path):
    (tmp_path / decomposed("béton.npz")).write_text("found")
    assert existing_spelling(tmp_path / "béton.npz").read_text() == "found"
    assert existing_spelling(tmp_path / "absent" / "a.npz") == tmp_path / "absent" / "a.npz"
    (keep,) = load_config(saved(CONFIG)).data.before_split
    arrays = {"x": np.array([[1, 2]]), "y": np.zeros(1), "columns": np.array(["a", decomposed("durée")])}
    assert keep(arrays, None)["x"].tolist() == [[2]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("= 4", "= 4.0", "Did you mean 4?"),
        ("= 10", "= 10.0", "max_iter in [fit] must be a whole number, got 10.0. Did you mean 10?"),
        ("= 1.5", '= "1.5"', "nu in kernel of [model] must be a number, got '1.5'. Did you mean 1.5?"),
        ("= 0.1", '= "0.1"', "share in the step 'replace_targets' must be a number"),
        ("= true", '= "False"', "standardize in [model] must be true or false, got 'False'. Did you mean false?"),
        ("[0]", "3", "Did you mean [3]?"),
        ('["durée"]', '"durée"', 'Did you mean ["durée"]?'),
        ('{ class = "MaternKernel", nu = 1.5 }', '"RBFKernel"', 'Did you mean { class = "RBFKernel" }?'),
        ("[0]", "[-1]", "seeds must not be negative"),
        ("0.75", "75.0", "a whole number of rows, or a fraction below 1"),
        ("0.75", "inf", "a whole number of rows, or a fraction below 1"),
        ("0.75", "0,75", "The line is 'train = 0,75'. Write numbers with a decimal point"),
        ("0.75", ".75", "a digit before"),
        ("= true", "= True", "lower case"),
        ("= 4", "= None", "leave the key out"),
        ('"InducingGP"', "InducingGP", "Put text in quotes"),
        ('"InducingGP"', "“InducingGP”", "straight quotes"),
        ('"béton"', r'"C:\Users\data"', "Write paths with /"),
        ("train =", "train\xa0=", "no-break"),
        ("seeds", "```toml\nseeds", "code fence"),
    ],
)
def test_a_fault_is_named_with_its_cure_before_anything_runs(saved, old, new, message):
    with pytest.raises(ConfigError) as caught:
        load_config(saved(CONFIG.replace(old, new)))
    assert message in str(caught.value)
