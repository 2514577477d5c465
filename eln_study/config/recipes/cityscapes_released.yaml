# As near to the authors' released code, which gave the published scores, as the settings go.
# docs/method.md lists what still differs. Needs data.root and a GPU.
extends: cityscapes
loss: {contra_pixels: 0}
released:
  clean_view: true
  reset_student_every: 266
  pooled_contra: true
  eln_logits: true
  pseudo_over_kept: true
