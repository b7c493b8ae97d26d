foreach name : ['differences']
  py.extension_module(name, name + '.pyx', subdir: 'hpsmooth/_problem', kwargs: extension)
endforeach
