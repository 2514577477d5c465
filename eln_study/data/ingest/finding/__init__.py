"""What every layout needs to find files: the tree, names, pairs, splits and lists."""
