foreach name : [
  'active_set', 'barriers', 'cones', 'gauges', 'interior_point', 'newton', 'program', 'solver',
  'starting', 'steps', 'terms', 'units',
]
  py.extension_module(name, name + '.pyx', subdir: 'hpsmooth/_solvers', kwargs: extension)
endforeach
