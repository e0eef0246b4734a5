"""Repairing the timestamps of streams whose clocks jitter, jump or restart."""

from dataclasses import dataclass
from fractions import Fraction

_MAX_STEP_BACK = 1  # seconds; a stream catches up with a smaller one
_MAX_GAP = 10  # seconds, as in FFmpeg
_REPAIRED = "its timestamps were repaired: a clock stepped back, jumped or restarted"


@dataclass
class _Stream:
    last: Fraction  # these three are in seconds
    duration: Fraction
    offset: Fraction


class Clock:
    """Makes each stream's times increase. Streams that jump together get one offset, and so stay in sync.

    A broadcast format has no pauses. So there, a long gap is a jump of the clock, and is closed.
    """

    def __init__(self, start: Fraction, closes_gaps: bool, notices: list[str]) -> None:
        self._start = start
        self._closes_gaps = closes_gaps
        self._notices = notices
        self._streams: dict[int, _Stream] = {}

    def _follows(self, stream: _Stream, time: Fraction, is_sparse: bool) -> bool:
        step = time - stream.last - stream.duration
        has_jumped = (
            self._closes_gaps and not is_sparse and step > max(Fraction(_MAX_GAP), 4 * stream.duration)
        )
        return step >= -_MAX_STEP_BACK and not has_jumped

    def place(self, index: int, ticks: int, duration: int, tick: Fraction, is_sparse: bool = False) -> int:
        """The repaired time of a stream's next item. Subtitles are sparse: they may pause, and overlap."""
        time = ticks * tick - self._start
        length = Fraction(0) if is_sparse else duration * tick
        others = [stream.offset for stream in self._streams.values()]
        if index not in self._streams:
            offset = others[0] if others else Fraction(0)
            self._streams[index] = _Stream(time + offset, length, offset)
            return round((time + offset) / tick)

        stream = self._streams[index]
        offsets = [*others[:1], stream.offset] if is_sparse else [stream.offset, *others]
        fitting = (x for x in offsets if self._follows(stream, time + x, is_sparse))
        offset = next(fitting, stream.last + stream.duration - time)
        placed = time + offset
        if placed < stream.last or (placed == stream.last and not is_sparse):
            placed = stream.last + max(stream.duration / 2, tick)
        if placed != time + stream.offset and _REPAIRED not in self._notices:
            self._notices.append(_REPAIRED)
        self._streams[index] = _Stream(placed, length, offset)
        return round(placed / tick)
