"""The ChaCha8 generator, written out in Python."""

import numpy as np

MASK = 2**32 - 1
COLUMNS_THEN_DIAGONALS = [
    [(i + shift * row) % 4 + 4 * row for row in range(4)] for shift in (0, 1) for i in range(4)
]


def keystream(seed, stream, n_blocks):
    out = b""
    for block in range(n_blocks):
        state = np.frombuffer(b"expand 32-byte k" + seed.to_bytes(32, "little"), "<u4").tolist()
        state += [block, 0, stream & MASK, stream >> 32]
        words = list(state)
        for a, b, c, d in COLUMNS_THEN_DIAGONALS * 4:
            for total, term, turned, bits in ((a, b, d, 16), (c, d, b, 12), (a, b, d, 8), (c, d, b, 7)):
                words[total] = (words[total] + words[term]) & MASK
                mixed = words[turned] ^ words[total]
                words[turned] = (mixed << bits | mixed >> (32 - bits)) & MASK
        out += b"".join(((w + s) & MASK).to_bytes(4, "little") for w, s in zip(words, state, strict=True))
    return out
