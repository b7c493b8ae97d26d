foreach name : ['forward', 'maps']
  py.extension_module(name, name + '.pyx', subdir: 'hpsmooth/_filtering', kwargs: extension)
endforeach
