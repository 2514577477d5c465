# yaml-language-server: $schema=study.schema.json
description: What does each of today's ingredients add to those before it?
margin: 1
replicates: {min: 4, max: 12}
correction: fdr
# Each arm states all four, so that it means the same on any recipe. Their strengths are the recipe's.
arms:
  paper:   {augment.labeled: false, loss.dice: 0, augment.cutmix: 0, augment.move: 0}
  labeled: {augment.labeled: true,  loss.dice: 0, augment.cutmix: 0, augment.move: 0}
  dice:    {augment.labeled: true,  loss.dice: 1, augment.cutmix: 0, augment.move: 0}
  cutmix:  {augment.labeled: true,  loss.dice: 1, augment.cutmix: 1, augment.move: 0}
  move:    {augment.labeled: true,  loss.dice: 1, augment.cutmix: 1, augment.move: 1}
baseline: paper
also_compare: [[dice, labeled], [cutmix, dice], [move, cutmix]]
