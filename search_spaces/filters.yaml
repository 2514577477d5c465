# yaml-language-server: $schema=study.schema.json
description: "Tables 3 and 4: which filter makes the best pseudo labels?"
replicates: 3
arms:
  eln: {filter: eln}
  secn: {filter: secn}
  threshold: {filter: threshold}
  none: {filter: none}
  oracle: {filter: oracle}  # reads the hidden masks: a ceiling, not a method
  supervised: {filter: supervised}
baseline: threshold
