"""Inflating a stream a piece at a time, from a point that can be returned to."""

from typing import Any, BinaryIO

_BITE = 2**15  # Small, since a bookmark keeps whatever input was left over.


def inflate(file: BinaryIO, rest: range, inflater: Any, size: int) -> tuple[bytes, int, Any]:
    """Decode `size` bytes, or fewer if the stream ends, from the part `rest` of a file.

    Give them with the offset and the inflater to go on from. The given one stays as it is.
    """
    inflater, offset, data = inflater.copy(), file.seek(rest.start), bytearray()
    while len(data) < size and not inflater.eof:
        bite = file.read(max(min(_BITE, rest.stop - offset), 0))
        more = inflater.decompress(bite, size - len(data))
        if not bite and not more:
            break
        data += more
        offset += len(bite) - len(inflater.unconsumed_tail)
    return bytes(data), offset, inflater
