name: teng
width: null
