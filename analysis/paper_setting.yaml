# `frozen` with the paper's perturbation (colour alone) and 1/50 of the labels. Needs data.root.
extends: frozen
data.labeled: 1/50
augment: {cutmix: 0, channel_dropout: 0}
