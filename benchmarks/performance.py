"""Thick tracking against its targets, the features' costs, scaling and load balance.

python benchmarks/performance.py [--repeats 3] [--output DIR]
"""

from harness import options

import features
import footprint
import load_balance
import scaling
import speed

if __name__ == "__main__":
    chosen = options(__doc__)
    speed.main(chosen.repeats)
    print()
    footprint.main(chosen.repeats)
    print()
    features.main(chosen.repeats)
    print()
    scaling.main(chosen.repeats, chosen.output)
    print()
    load_balance.main(chosen.repeats, chosen.output)
