#!/usr/bin/env bash
# The runs behind docs/results.md: analysis/run.sh SUIM CAMVID ACDC
# Margins and budgets are those of the study files, unless a line gives its own. The seed is 0.
# Each leaves WORKSPACE/runs/studies/STUDY/results.csv, which is analysis/trials/DATA/STUDY.csv.
set -eu
suim=(--recipe analysis/paper_setting.yaml --set data.root="$1")
camvid=(--recipe analysis/camvid_setting.yaml --set data.root="$2")
up_to_16=(--replicates '{min: 4, max: 16}')

# Tuning, whose outcome the recipes and the settings already hold.
eln-study run analysis/tuning/tune_frozen.yaml --set data.root="$1"
eln-study run analysis/tuning/tune_cutoffs.yaml "${suim[@]}"
eln-study run analysis/tuning/tune_cutoffs.yaml "${camvid[@]}" --workspace camvid

eln-study run filters aux_decoders alpha tau beta analysis/checks/paper_cutoff.yaml "${suim[@]}" "${up_to_16[@]}"
eln-study run losses joint "${suim[@]}"
eln-study run label_ratios methods "${suim[@]}" --replicates 4
eln-study run filters aux_decoders analysis/checks/paper_cutoff.yaml "${camvid[@]}" "${up_to_16[@]}" --metric test_miou --workspace camvid

# The second seed, which is analysis/trials/DATA/seed_1/STUDY.csv. It would replace the first in its workspace.
eln-study run filters "${suim[@]}" "${up_to_16[@]}" --set seed=1 --workspace seed_1
eln-study run filters "${camvid[@]}" "${up_to_16[@]}" --metric test_miou --set seed=1 --workspace camvid_seed_1

# These are analysis/trials/suim/RECIPE.csv.
for recipe in frozen frozen_large; do
    eln-study run analysis/checks/frozen.yaml --recipe $recipe --set data.root="$1" --workspace $recipe
done
eln-study run analysis/checks/acdc.yaml --set data.root="$3" --set data.labeled_list="$3/splits/3_patients.txt"
