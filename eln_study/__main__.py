"""`python -m eln_study`, the same as `eln-study`."""

from eln_study.cli.main import main

if __name__ == "__main__":
    main()
