# Types of stimulus response. Add --events. The onset counts from the start of the window.
model: dpnssm
bin_width: 0.01
window: [-0.5, 1.5]
options:
  onset: 0.5
