"""spark-submit jobs/review.py, with the flags of `socialads review`."""

import sys

from socialads_spark import main

if __name__ == "__main__":
    main(["review", *sys.argv[1:]])
