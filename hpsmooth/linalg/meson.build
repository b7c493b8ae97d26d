foreach name : [
  '_conditioning', '_covariance', '_dense', '_filter', '_information', '_kalman', '_riccati',
  '_rows', '_runs', '_stages', '_steps', '_sweeps', '_tridiagonal',
]
  py.extension_module(name, name + '.pyx', subdir: 'hpsmooth/linalg', kwargs: extension)
endforeach
