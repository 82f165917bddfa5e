# @package _global_
# Your own samples, from data.train.
case: {name: files}
sampling: {refine: null}
