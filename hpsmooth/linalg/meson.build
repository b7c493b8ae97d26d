foreach name : [
  '_chains', '_conditioning', '_covariance', '_dense', '_filter', '_information', '_kalman',
  '_moments', '_riccati', '_rows', '_runs', '_square_root', '_stages', '_steps', '_sweeps',
  '_tridiagonal',
]
  py.extension_module(name, name + '.pyx', subdir: 'hpsmooth/linalg', kwargs: extension)
endforeach
