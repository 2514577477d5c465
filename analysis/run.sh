#!/usr/bin/env bash
# The plan for the runs on real photographs: analysis/run.sh SUIM CLOTHING
# Margins and budgets are those of the study files, unless a line gives its own.
# docs/results.md reports those that have been run.
set -eu
suim="--recipe analysis/paper_setting.yaml --set data.root=$1"
clothing="--recipe analysis/paper_setting.yaml --set data.root=$2 --workspace clothing"

make paper STUDIES="filters aux_decoders losses" ARGS="$suim"
make paper STUDIES=label_ratios ARGS="$suim --replicates 4"
eln-study run analysis/checks/frozen_headroom.yaml analysis/ideas/ideas.yaml $suim
eln-study run methods alpha tau beta $suim --replicates 4
eln-study run filters $clothing --replicates 4 --margin 0.5
