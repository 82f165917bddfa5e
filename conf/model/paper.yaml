name: paper
gradient: null
