"""`python -m rollcast`."""

from rollcast._imports import PACKAGES, prefer_installed

if __name__ == "__main__":
    prefer_installed(*PACKAGES)

    from rollcast.cli import main

    raise SystemExit(main())
