name: structured
rank: null
envelopes: null
asymmetry: null
shrinkage: null
row_sums: null
gradient_filter: null
