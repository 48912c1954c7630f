"""``python -m p1640cube``."""

from .cli import main

if __name__ == "__main__":
    main()
