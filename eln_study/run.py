"""`python -m eln_study.run STUDY.yaml...`, the same as `eln-study run STUDY.yaml...`."""

from eln_study.cli.main import main

if __name__ == "__main__":
    main(only_run=True)
