"""How large a deck and what it asks for may be. All lie far above real use."""

MAX_DECK_BYTES = 4_000_000
MAX_NESTING = 16  # of brackets, and of the parts of a dotted key
MAX_COPIES = 100_000
MAX_PATH = 2_000_000  # cavities and elements, as the beam meets them
MAX_MODES = 1_000_000  # in all cavities and their copies
MAX_COUNT = 10**15  # exact as a float, and far from the end of a 64-bit integer
# Products of a few such numbers stay within the range of a float.
MAX_MAGNITUDE = 1e30
MIN_MAGNITUDE = 1e-30
