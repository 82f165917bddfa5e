{name: monte_carlo, points: null, seed: "${seed}"}
