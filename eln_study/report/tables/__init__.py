"""The tables of a report, and the one that `eln-study table` prints."""
