foreach name : ['arrival', 'newest', 'window']
  py.extension_module(name, name + '.pyx', subdir: 'hpsmooth/_horizon', kwargs: extension)
endforeach
