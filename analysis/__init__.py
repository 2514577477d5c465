"""The paper's tables, figures and claims, from your runs or from the trials committed here.

A wheel holds this folder as `eln_study.analysis`, so its modules import each other relatively.
"""
