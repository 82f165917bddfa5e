name: paper
offset: null
gradient: null
