import sys

from experiments.gate import main

if __name__ == "__main__":
    sys.exit(main())
