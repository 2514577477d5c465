# `frozen` with the paper's perturbation (colour alone) and 1/50 of the labels. Needs data.root.
extends: frozen
augment.cutmix: 0
# Smaller images, so that two cores can afford every study.
data: {labeled: 1/50, resize: [196, 252], crop: [196, 252]}
lists: {ratios: [1/50, 1/20, 1/8, 1/4, 1/2]}
# The best of tuning/tune_cutoffs.yaml on SUIM. The paper's ELN rounds at 0.5.
threshold: 0.9
eln.cutoff: 0.1
