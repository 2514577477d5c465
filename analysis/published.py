"""The paper's figures (Kwon and Kwak, CVPR 2022). They are shown only as published values."""

ByRatio = dict[str, dict[str, dict[int, float]]]

# By backbone, then method, then 1 / ratio. 1 is "Full".
TABLE_1: ByRatio = {
    "resnet50": {
        "Baseline": {20: 59.88, 8: 67.63, 4: 70.56, 1: 76.6},
        "ELN": {20: 70.52, 8: 73.20, 4: 74.63},
    },
    "resnet101": {
        "Baseline": {20: 64.47, 8: 69.52, 4: 72.95, 1: 78.24},
        "ELN": {20: 72.52, 8: 75.10, 4: 76.58},
    },
}
TABLE_2: ByRatio = {
    "resnet50": {
        "Baseline": {8: 59.88, 4: 61.86, 2: 67.63, 1: 77.70},
        "ELN": {8: 70.33, 4: 73.52, 2: 75.33},
    },
}

ABLATIONS = "VOC at full size, with 1/20 of the labels and ResNet-50"
# The keys of Tables 3 to 6 are the arms of the shipped studies.
TABLE_3 = {"eln": 70.52, "secn": 67.14, "threshold": 67.77}
TABLE_4 = {
    "precision": {"eln": 0.6961, "secn": 0.7060, "threshold": 0.7054},
    "recall": {"eln": 0.9673, "secn": 0.8294, "threshold": 0.8783},
    "f1": {"eln": 0.7881, "secn": 0.7424, "threshold": 0.7627},
}
TABLE_5 = {0: 69.89, 1: 70.20, 2: 70.52, 3: 71.13}
TABLE_5_ALPHAS = (20, 50, 100)
TABLE_6 = {"threshold_pseudo": 67.77, "pseudo": 69.14, "contra": 69.30, "both": 70.52}
