# yaml-language-server: $schema=study.schema.json
description: Do the differences between the paper and its released code move mIoU?
margin: 1
replicates: {min: 4, max: 12}
correction: fdr
arms:
  paper: {}
  clean_view: {released.clean_view: true}
  reset_student: {released.reset_student_every: auto}  # 266 at the paper's beta
  pooled_contra: {released.pooled_contra: true}
  eln_logits: {released.eln_logits: true}
  pseudo_over_kept: {released.pseudo_over_kept: true}
  all:
    released:
      clean_view: true
      reset_student_every: auto
      pooled_contra: true
      eln_logits: true
      pseudo_over_kept: true
