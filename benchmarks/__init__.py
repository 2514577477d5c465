"""Speed and memory against a stated baseline. Run one at a time, on an idle machine."""
