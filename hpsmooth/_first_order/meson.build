foreach name : ['operators']
  py.extension_module(name, name + '.pyx', subdir: 'hpsmooth/_first_order', kwargs: extension)
endforeach
