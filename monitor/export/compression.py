"""Holds rendered metrics compressed until a scrape, since a large fleet's take hundreds of MB."""

from collections.abc import Iterable, Iterator
from typing import NewType

import cramjam

CompressedText = NewType("CompressedText", bytes)


def compress(text: bytes) -> CompressedText:
    return CompressedText(bytes(cramjam.lz4.compress_block(text)))


def decompress(pieces: Iterable[CompressedText]) -> Iterator[bytes]:
    return (bytes(cramjam.lz4.decompress_block(piece)) for piece in pieces)
