seeds: 50
onset: 0.5
load: {}
