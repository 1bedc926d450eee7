"""What all tables share: the splits, the peers' view of a frame, and the clock."""

import importlib.util
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

MAX_TRAINING_ROWS, MAX_TEST_ROWS = 8000, 3000
_PEERS = ("gpboost", "catboost", "botorch")
_ISO_DATE = r"\d{4}-\d\d-\d\d"

Result = TypeVar("Result")


class Split(NamedTuple):
    """The inputs are arrays or data frames."""

    x_train: Any
    y_train: np.ndarray
    x_test: Any
    y_test: np.ndarray

    def standardized(self) -> "Split":
        """With y in units of its training standard deviation."""
        shift, scale = self.y_train.mean(), self.y_train.std()
        return self._replace(y_train=(self.y_train - shift) / scale, y_test=(self.y_test - shift) / scale)


def at_random(x: Any, y: np.ndarray, seed: int, most: int = MAX_TRAINING_ROWS, tests: int = MAX_TEST_ROWS) -> Split:
    """80% of the rows for training, but no more than ``most``, and the next ones for ``tests``."""
    order, count = np.random.default_rng(seed).permutation(len(y)), min(int(0.8 * len(y)), most)
    train, test, rows = order[:count], order[count : count + tests], getattr(x, "iloc", x)
    return Split(rows[train], y[train], rows[test], y[test])


def generate(rows: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Eight normal inputs, of which four matter, and a curved target with uneven noise."""
    random = np.random.default_rng(seed)
    x = random.standard_normal((rows, 8))
    noise = 0.2 * np.exp(x[:, 3] / 2) * random.standard_normal(rows)
    return x, np.sin(2 * x[:, 0]) + x[:, 1] * np.tanh(x[:, 2]) + noise


def read_frame(folder: Path, name: str) -> tuple[pd.DataFrame, np.ndarray]:
    """A table as ``read_csv`` gives it, and its last column."""
    frame = pd.read_csv(folder / "frames" / f"{name}.csv.gz")
    return frame.iloc[:, :-1], frame.iloc[:, -1].to_numpy()


def load(path: Path, seed: int) -> Split:
    """The set's own split if it has one, or else a random one, with standardised targets."""
    data = np.load(path)
    if "is_test" in data:
        test = data["is_test"].astype(bool)
        split = Split(data["x"][~test], data["y"][~test], data["x"][test], data["y"][test])
    elif "x_test" in data:
        split = Split(data["x_train"], data["y_train"], data["x_test"][:MAX_TEST_ROWS], data["y_test"][:MAX_TEST_ROWS])
    else:
        split = at_random(data["x"], data["y"], seed)
    return split.standardized()


def fit_catboost(kind: str, split: Split, seed: int, **options: Any) -> tuple[Any, pd.DataFrame]:
    """A model that was stopped on a tenth of the rows, and the test rows, with text as levels and dates as integers."""
    import catboost

    x, y = pd.concat([pd.DataFrame(split.x_train), pd.DataFrame(split.x_test)]), split.y_train
    for name, column in x.select_dtypes(exclude=["number", "bool"]).items():
        is_date = column.astype(str).str.match(_ISO_DATE).all()
        x[name] = pd.to_datetime(column).astype("int64") if is_date else column.fillna("missing")
    text = list(x.select_dtypes(exclude=["number", "bool"]))
    held, used = np.split(np.random.default_rng(seed).permutation(len(y)), [len(y) // 10])
    if kind == "CatBoostClassifier":
        held = held[np.isin(y[held], y[used])]
    model = getattr(catboost, kind)(
        cat_features=text, thread_count=1, random_seed=seed, verbose=False, allow_writing_files=False, **options
    )
    model.fit(x.iloc[used], y[used], eval_set=(x.iloc[held], y[held]), early_stopping_rounds=50)
    return model, x.iloc[len(y) :]


def installed(names: Iterable[str]) -> list[str]:
    """The contenders that can run."""
    return [name for name in names if name not in _PEERS or importlib.util.find_spec(name)]


def timed(task: Callable[..., Result], *arguments: Any) -> tuple[Result, float]:
    """The result, and its CPU seconds on one thread."""
    with threadpool_limits(1):
        start = time.process_time()
        return task(*arguments), time.process_time() - start
