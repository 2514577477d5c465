"""Finds, tries, hashes and ships the classes that users write."""
