# `frozen` with the paper's perturbation (colour alone) and 1/50 of the labels. Needs data.root.
extends: frozen
data.labeled: 1/50
# On colour alone, the control `augmented` overfits its few images, so it keeps the channel dropout.
augment: {cutmix: 0, channel_dropout: 0, labeled_dropout: 0.75}
