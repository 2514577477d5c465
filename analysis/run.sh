#!/usr/bin/env bash
# The runs behind docs/results.md: analysis/run.sh SUIM CLOTHING ACDC
# Margins and budgets are those of the study files, unless a line gives its own.
# Each leaves WORKSPACE/runs/studies/STUDY/results.csv, which is analysis/trials/DATA/STUDY.csv.
set -eu
suim="--recipe analysis/paper_setting.yaml --set data.root=$1"
clothing="--recipe analysis/paper_setting.yaml --set data.root=$2 --workspace clothing"
acdc="--set data.root=$3 --workspace acdc"

make paper STUDIES="filters aux_decoders losses" ARGS="$suim"
make paper STUDIES="label_ratios methods alpha tau beta" ARGS="$suim --replicates 4"
eln-study run analysis/checks/frozen.yaml analysis/tuning/tune_frozen_cost.yaml --recipe frozen --set data.root="$1"
eln-study run analysis/checks/small_runs.yaml --recipe finetune --set data.root="$1"
eln-study run analysis/checks/small_runs.yaml --recipe voc_released --set data.root="$1" \
    --set model.weights=hf://timm/resnet50.a1_in1k

eln-study run filters $clothing --replicates 4 --margin 0.5

eln-study run analysis/checks/acdc.yaml $acdc --set data.labeled_list="$3/splits/3_patients.txt"
eln-study run analysis/checks/{beside_cutmix,eln_alone}.yaml $acdc
eln-study run pipeline --recipe analysis/acdc_short.yaml $acdc --metric dice --margin 2 --replicates 6
