"""Costs from files: HPO-B, the bundled sample, and the tables and arrays of users.

`user_files.read` takes a table through these steps:

1. `formats/` turns bytes or a folder into a `Table`: a header and its cells. `tools/` does so for
   the results of tools, whose meaning is known. A new format or tool needs to give no more.
2. `guess/` decides what the columns mean, and gives a `LongTable`: each number with its repeat,
   day, expert and server.
3. `grid.py` lays that out, `curves.py` completes each run from its own numbers, and `filling.py`
   turns scores into costs and fills what is still missing.

Each step notes what it decided in one `Reading`.

Flags and arguments overrule every guess below.

**Of a folder**, one group of files is read. Tables are alike if they have the same kinds of keys,
and share a column and a metric. Links are followed. Hidden files, and the output of an earlier
`compare`, are skipped. It takes the first of these, and asks if two groups tie:

1. Several result files of one tool.
2. TensorBoard's runs, unless the tables cover those runs and more. The folders that `add_scalars`,
   `add_hparams` and Keras make belong to their run.
3. The largest group of tables, where those that name a metric come first.

**Of a table**, the structure decides first, and then the words in its header.

- The key is the columns that tell rows apart, and the levels of a folder. An outcome, such as an
  answer or a status, is no part of it, since it does not pair the models' rows.
- In the key, text names tasks. Seeds and numbered runs are repeats. A flag, or a label that only
  one model has, joins the model's name. It asks about a setting, such as `split` or `lr`.
- Steps repeat across the models, or rise within each. A time that is unique to each row does not.
  Of `step` and `epoch`, it takes the one that the runs share. Shared numbers under an unknown name
  are tasks, unless the results follow them.
- Rows that are still alike are repeats. If only a few are, they count by their mean.
- Columns are forecasts if they track one such as `y` or `actual`, and no header names a metric. It
  asks if nothing tracks `actual`, or if the name is `target` or `label`.
- A column of averages or of sizes puts the models in the rows. Well-known names such as GPT and
  MMLU count too. If neither shows, it asks.
- Times, counts, learning rates, settings, ranks, sizes, spreads and summaries are no results. A
  model named `Average` is left out only if its numbers are the others' average. After successive
  halving, the last iteration decides.
- Which way is better comes from what the file states, or else from the metric's name. After that it
  is a guess, from a title, a rank column or the file's name, and with no hint it is lower.

**Unlike things are not averaged.** Metrics that go different ways are refused. A column on another
scale is refused or flagged, and a tool's task with another direction or scale is left out. Runs
with other shots, samples, solvers, prompts or task arguments are other entries. A run on under 50
samples is left out if another has over twice as many. Of two runs that are alike, the last counts.

**A tool's results mean what the tool says.**

- lm-evaluation-harness: the first metric for which higher is better. A group with a score of its
  own counts in place of its subtasks. Files of samples count if no results are beside them.
- Inspect: the log's headline metric, with its reducer, and without the samples that have errors.
  A race's logs count by their estimates.
- promptfoo: the share of successes, for each provider with each prompt. An error is a failure.
- MTEB: the mean of the main score over the splits and subsets that all the models have.
- The Hugging Face Trainer: each run's last state, which has its whole history.

The first two have standard errors for their margins. A score from 0 to 1 without one gets that of
passes and failures, which is the widest. Standard errors do not pair the samples, so such a margin
is wider than promptfoo's, which is paired by test. MTEB's is from task to task.
"""
