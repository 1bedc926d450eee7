"""The file behind ``fit(checkpoint=path)``: whose it is, and when it is written."""

import io
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NoReturn

import torch
from torch.optim import Optimizer

from .._files import ArchiveError, read_archive, remove_leftovers, replacing
from .._version import __version__
from .._warn import warn
from .journal import Journal, Subject
from .run import Run
from .values import alike, storable

_FORMAT = "gpyx checkpoint"
_SHARE = 0.02
"""Of a run's time: the most that is spent on writing, and about the most that a kill loses."""
_LONGEST_WAIT = 60.0
_SAME_VALUE = 1e-6
_SAME_LOSS = {torch.float64: 1e-4, torch.float32: 1e-3}


@contextmanager
def checkpointed(run: Run, path: str | os.PathLike[str] | None, subject: Subject) -> Iterator[None]:
    """Let the schedule in the ``with`` block resume from the file at ``path``, if there is one, and keep it there."""
    if path is None:
        yield
        return
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file, got {path!r}.")
    checkpoint = _Checkpoint(run, Path(path).expanduser().absolute(), subject)
    run.journal, finished = checkpoint.journal, False
    try:
        yield
        finished = True
    finally:
        run.journal = None
        checkpoint.close(finished=finished)


class _Checkpoint:
    """Only the first process touches the file. The clock decides when it writes, and nothing else."""

    _head: dict[str, Any]
    """The file but for its entries. It describes the model as the first run ``found`` it and the last ``left`` it."""

    def __init__(self, run: Run, path: Path, subject: Subject) -> None:
        self._run, self._path, self._subject = run, path, subject
        group = run.group
        self._writes = group.rank == 0
        self._opened = self._due = time.monotonic()
        self._unwritten = False
        with group.agreement():
            saved = self._read() if self._writes else None
            model, digest = self._describe(), subject.data_digest()
        saved, data = group.broadcast(saved), group.gather(digest)
        if saved is None:
            self._head = {"format": _FORMAT, "version": __version__, "data": data, "found": model, "left": model}
            self._head.update(start=subject.state(), loss=subject.checked_loss(), max_iter=run.max_iter)
        else:
            self._resume(saved, data, model)
            self._head = {name: value for name, value in saved.items() if name != "entries"}
        entries, changed = saved["entries"] if saved else [], self._changed if self._writes else None
        self.journal = Journal(subject, entries, changed, max_iter=run.max_iter, keeps_rows=group.size == 1)
        with group.agreement():
            if self._writes:
                remove_leftovers(path)
                if saved is None:
                    self._write()  # so that a path that cannot be written fails now

    def _refuse(self, reason: str) -> NoReturn:
        raise ValueError(
            f"The fit cannot resume from {self._path}: {reason}. The file is left as it is. To start anew, delete it "
            "or give checkpoint another path."
        )

    def _read(self) -> dict[str, Any] | None:
        if not self._path.exists():
            return None
        if not self._path.is_file():
            raise ValueError(f"checkpoint must be the path of a file, but {self._path} is a folder or a device.")
        saved = None
        with suppress(ArchiveError):
            saved = read_archive(self._path)
        if saved is None:
            self._refuse("it is truncated, damaged or not a checkpoint")
        if not isinstance(saved, dict) or not alike(saved.get("format"), _FORMAT, 0.0):
            self._refuse("it is not a checkpoint. A file from model.save is opened with gpyx.load")
        if saved.get("version") != __version__:
            self._refuse(f"gpyx {saved.get('version')} wrote it, and this is gpyx {__version__}")
        return saved

    def _describe(self) -> dict[str, dict[str, Any]]:
        """The model as it is now. A fit may have added parameters, so its optimiser is built anew."""
        trainable = [parameter for parameter in self._subject.parameters() if parameter.requires_grad]
        traits = {**self._subject.traits(), **_optimizer_traits(self._run.build(trainable) if trainable else None)}
        return {"traits": traits, "values": self._subject.starting_values()}

    def _resume(self, saved: dict[str, Any], data: list[int], now: dict[str, dict[str, Any]]) -> None:
        """Put the model back to where the first run began, if it is that run's model: a new one, or the one it left."""
        group, subject = self._run.group, self._subject
        if len(saved["data"]) != len(data):
            self._refuse(f"the number of processes was {len(saved['data'])}, and is now {len(data)}")
        if saved["data"] != data:
            self._refuse("it was made with other data")
        with group.agreement():
            known = [saved[when] for when in ("found", "left") if not _difference(saved[when]["traits"], now["traits"])]
            if not known:
                self._refuse(f"it is of another fit, in which {_difference(saved['found']['traits'], now['traits'])}")
        own = subject.state()
        try:
            subject.load(saved["start"])
            loss = subject.checked_loss()
            if not group.all(alike(loss, saved["loss"], _SAME_LOSS[loss.dtype])):
                self._refuse(
                    f"the same starting values gave a loss of {float(saved['loss']):.6g}, and now give "
                    f"{float(loss):.6g}, so the model or its data has changed"
                )
            changes = [_difference(model["values"], now["values"]) for model in known]
            if all(changes):
                message = (
                    f"The fit goes on from {self._path}, in which {changes[0]}. To use the model's own starting "
                    "values, delete that file."
                )
                warn(message)
        except BaseException:
            subject.load(own)
            raise

    def _changed(self) -> None:
        self._unwritten = True
        if time.monotonic() >= self._due:
            self._try_to_write()

    def close(self, *, finished: bool) -> None:
        """Write what is left, however the fit ended. It waits for no other process, as one may have died."""
        if not self._writes:
            return
        left, self._head["left"] = self._head["left"], self._describe()
        if finished and self._run.max_iter > self._head["max_iter"]:  # which has outdated the entries that it passed by
            self._head["max_iter"] = self._run.max_iter
            self.journal.drop_unused()
        if self._unwritten or not alike(left, self._head["left"], _SAME_VALUE):
            self._try_to_write()

    def _try_to_write(self) -> None:
        try:
            self._write()
        except OSError as error:
            self.journal.warn(
                f"The checkpoint {self._path} could not be written ({error.strerror or error}). The fit goes on and "
                "keeps trying, but may have to resume from an earlier state."
            )

    def _write(self) -> None:
        began = time.monotonic()
        try:
            _save({**self._head, "entries": self.journal.entries()}, self._path)
            self._unwritten = False
        finally:
            now = time.monotonic()
            self._due = now + max((now - began) / _SHARE, min(_SHARE * (now - self._opened), _LONGEST_WAIT))


def _save(content: dict[str, Any], path: Path) -> None:
    # Not straight to the file: after Ctrl-C or an error, torch's writer would abort the process on finding it closed.
    buffer = io.BytesIO()
    torch.save(content, buffer)
    with replacing(path) as file:
        file.write(buffer.getbuffer())


def _optimizer_traits(optimizer: Optimizer | None) -> dict[str, Any]:
    if optimizer is None:
        return {}
    traits: dict[str, Any] = {"the optimiser": type(optimizer).__name__}
    for index, group in enumerate(optimizer.param_groups):
        where = f" in group {index}" if index else ""
        options = storable({**group, "params": len(group["params"])})
        traits.update((f"the optimiser's {name}{where}", value) for name, value in options.items())
    return traits


def _difference(saved: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    """The first entry that differs, in words, or nothing."""
    for name in {**saved, **now}:
        old, new = saved.get(name, "absent"), now.get(name, "absent")
        if not alike(old, new, _SAME_VALUE):
            has_tensor = torch.is_tensor(old) or torch.is_tensor(new)
            return f"{name} was different" if has_tensor else f"{name} was {old}, not {new}"
    return ""
