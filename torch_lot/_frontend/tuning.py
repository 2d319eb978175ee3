"""The constants that cut a padded or broadcast batch into blocks."""

# Clouds are wide if the matrix of their costs has at most this many times their own numbers.
WIDE = 2
# In multiply-adds: an entry costs its dimension plus ENTRY, and one more block BLOCK_OVERHEAD times a tile's entries.
ENTRY, BLOCK_OVERHEAD = 128, 64
# A block has this many tiles of entries. Narrow clouds store none of theirs, and have NARROW_GROWTH times as many.
BLOCK_TILES, NARROW_GROWTH = 2, 32
# A divergence below this share of its cross term is solved with its own self terms.
CANCELLING = 1e-3
