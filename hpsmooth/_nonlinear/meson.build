foreach name : ['destinations', 'measures', 'residuals']
  py.extension_module(name, name + '.pyx', subdir: 'hpsmooth/_nonlinear', kwargs: extension)
endforeach
