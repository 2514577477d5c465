# Versions are pinned in constraints.txt, which this rule does not read.
ignored: [DL3013]
