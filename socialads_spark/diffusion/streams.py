"""Random streams that depend on their name alone, never on where or when they are drawn."""

import hashlib
import json

import numpy as np

from socialads_spark.jit.compiled import helper

# SplitMix64: add STEP to the state, then `mix` it.
STEP = np.uint64(0x9E3779B97F4A7C15)
LOW = np.uint64(0xFFFFFFFF)
HALF = np.uint64(32)

Name = tuple[object, ...]


def stream(*name: object) -> np.uint64:
    """Return the first state of the stream called, for example, (seed, ad id, purpose, block)."""
    digest = hashlib.blake2b(json.dumps(name, default=int).encode(), digest_size=8).digest()
    return np.uint64(int.from_bytes(digest, "little"))


@helper
def mix(state: np.uint64) -> np.uint64:
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@helper
def uniform(state: np.uint64) -> float:
    return np.int64(mix(state) >> np.uint64(11)) * 2.0**-53


def lots(keys: np.ndarray, *name: object) -> np.ndarray:
    """Return for each integer key a number from 0 to 1, which only it and the name decide."""
    bits = mix.py_func(stream(*name) + STEP * keys.astype(np.uint64))  # type: ignore[attr-defined]
    return (bits >> np.uint64(11)) * 2.0**-53


@helper
def shuffled(position: int, count: int, key: np.uint64) -> np.uint64:
    """Return where a random permutation of range(count) sends `position`, with no table of it.

    A Feistel network permutes a power of four; walking on until it lands in range permutes `count`.
    """
    bits = np.uint64(1)
    while np.uint64(1) << (bits + bits) < np.uint64(count):
        bits += np.uint64(1)
    mask = (np.uint64(1) << bits) - np.uint64(1)
    value = np.uint64(position)
    while True:
        left, right = value >> bits, value & mask
        for turn in range(4):
            left, right = right, left ^ (mix(key + STEP * np.uint64(turn) + right) & mask)
        value = (left << bits) | right
        if value < np.uint64(count):
            return value
