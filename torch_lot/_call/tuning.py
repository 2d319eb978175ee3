"""The constants that cut a padded or broadcast batch into blocks."""

# Clouds are wide if their cost matrix has at most this many times their own numbers, so that storing it is cheap.
WIDE = 2
# A block computes each entry once, and then passes over it many times: that costs this many multiply-adds more.
SOLVED_ENTRY = 128
# One more block costs this many multiply-adds for each entry of a tile.
BLOCK_OVERHEAD = 64
# A block has this many tiles of entries. Narrow clouds store none of theirs, and have NARROW_GROWTH times as many.
BLOCK_TILES, NARROW_GROWTH = 2, 32
