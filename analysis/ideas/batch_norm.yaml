description: Why does ELN rank errors less well with auxiliary decoders?
recipe: ../paper_setting.yaml
metric: filter/auroc
margin: 0.005
replicates: 5
correction: fdr
set: {filter: eln, eln.aux_decoders: 3}
arms:
  three: {}
  no_decoders: {eln.aux_decoders: 0}
  teacher_statistics: {method: "batch_norm:TeacherStatistics"}
  one_at_a_time: {eln.slices: true}  # each decoder's predictions are a batch, as in the released code
