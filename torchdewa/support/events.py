"""Write scalars and texts to a TensorBoard run."""

import os
import re
import time
from collections.abc import Mapping
from typing import Any

from .arguments import FilePath


class Events:
    """Opens the run at the first write, and leaves each write on the disk.

    Args:
        log_dir: A folder, or a URL that TensorBoard's own writer can reach.
        thinning: The gap between points, as a share of the steps so far.

    Attributes:
        written: The last step that was written.
        origin: What is added to each step in the run.
    """

    def __init__(self, log_dir: FilePath, thinning: float) -> None:
        self._writer: Any = None
        self.origin = 0
        self._folder = os.fspath(log_dir)
        self._thinning = thinning
        self.written = 0
        _make_folder(self._folder)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_writer": None}

    @property
    def due(self) -> int:
        """The next step that is worth a point."""
        return self.written + max(1, int(self.written * self._thinning))

    def is_due(self, step: int) -> bool:
        is_rewound = step < self.written  # As by loading a checkpoint.
        return is_rewound or step >= self.due

    def write(
        self, step: int, scalars: Mapping[str, float], texts: Mapping[str, str] | None = None
    ) -> None:
        from tensorboard.compat.proto.summary_pb2 import Summary

        if self._writer is None or step <= self.written:
            self._start_file(step)
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items()]
        values += [_text_value(tag, text) for tag, text in (texts or {}).items()]
        self._add_event(step, summary=Summary(value=values))
        self._writer.flush()
        self.written = step

    def _start_file(self, step: int) -> None:
        from tensorboard.compat import tf
        from tensorboard.compat.proto.event_pb2 import SessionLog
        from tensorboard.summary.writer.record_writer import RecordWriter

        self.close()
        # TensorBoard reads a run's files in the order of their names. Its own writer names them by
        # whole seconds, so a run that resumes within one second could be read first.
        seconds, nanoseconds = divmod(time.time_ns(), 10**9)
        name = f"events.out.tfevents.{seconds:010d}.{nanoseconds:09d}.{os.getpid()}"
        tf.io.gfile.makedirs(self._folder)
        self._writer = RecordWriter(tf.io.gfile.GFile(os.path.join(self._folder, name), "wb"))
        self._add_event(step, file_version="brain.Event:2")
        # A rerun or a restart replaces what the folder holds from this step on.
        self._add_event(step, session_log=SessionLog(status=SessionLog.START))

    def _add_event(self, step: int, **content: Any) -> None:
        from tensorboard.compat.proto.event_pb2 import Event

        event = Event(wall_time=time.time(), step=self.origin + step, **content)
        self._writer.write(event.SerializeToString())

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()
            self._writer = None


def _make_folder(folder: str) -> None:
    """Make it now, so that a place that cannot be written is refused before any work is done."""
    if re.match(r"[a-zA-Z][a-zA-Z\d+.-]+:[/\\](?!/)", folder):  # One letter would be a drive.
        raise ValueError(
            f"`log_dir` {folder!r} looks like a URL that has lost a slash, as it does in a Path. "
            'Pass it as a string with "://".'
        )
    if "://" not in folder:
        os.makedirs(folder, exist_ok=True)
        return
    from tensorboard.compat import tf

    try:
        tf.io.gfile.makedirs(folder)
    except (ImportError, ValueError, tf.errors.UnimplementedError) as error:
        raise ValueError(
            f"`log_dir` {folder!r} cannot be reached: {error}. Install the fsspec package for "
            "that kind of URL, such as s3fs or gcsfs, or pass a local folder."
        ) from error


def _text_value(tag: str, text: str) -> Any:
    """TensorBoard reads a text as Markdown. So one that may hold markup becomes a line of code."""
    from tensorboard.compat.proto.summary_pb2 import Summary
    from tensorboard.plugins.text.metadata import create_summary_metadata
    from tensorboard.util.tensor_util import make_tensor_proto

    if not re.fullmatch(r"[^\W_]+([ _=-][^\W_]+|\.\d+)*", text):
        text = "    " + " ".join(text.splitlines())
    tensor = make_tensor_proto(text.encode(errors="backslashreplace"))
    return Summary.Value(tag=tag, tensor=tensor, metadata=create_summary_metadata(tag, ""))
