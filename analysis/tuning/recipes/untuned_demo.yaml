# The values of `demo` from which its tuning started.
extends: demo
data.generated: {train: 400, val: 128}
steps: {pretrain: 400, eln: 300, semi: 300}
optim: {semi_scale: 1}
