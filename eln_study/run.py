"""`python -m eln_study.run STUDY.yaml...`, the same as `eln-study run STUDY.yaml...`."""

from eln_study.cli.main import run_alone

if __name__ == "__main__":
    run_alone()
