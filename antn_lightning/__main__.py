import sys

from antn_lightning.cli import main
from antn_lightning.launch import end_with_parent

if __name__ == "__main__":
    end_with_parent()
    sys.exit(main())
