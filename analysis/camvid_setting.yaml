# The paper's setting on CamVid, where 1/50 would be only 8 frames. Needs data.root.
extends: paper_setting.yaml
data.labeled: 13
# The best of tuning/tune_cutoffs.yaml on CamVid's validation frames.
threshold: 0.5
eln.cutoff: 0.1
