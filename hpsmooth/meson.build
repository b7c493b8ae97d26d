cython_args = [
  '-3',
  '-I', meson.project_source_root(),
  '-I', meson.current_build_dir() / '_kernels',
  '-Xboundscheck=@0@'.format(checked ? 'True' : 'False'),
  '-Xwraparound=False',
  '-Xcdivision=True',
  '-Xcpow=True',
  '-Xauto_pickle=False',
  '-Xautotestdict=False',
]
compiled = declare_dependency(
  include_directories: '_kernels',
  dependencies: cc.find_library('m', required: false),
)
# What every compiled module has in common.
extension = {'cython_args': cython_args, 'dependencies': compiled, 'install': true}

subdir('_kernels')
subdir('linalg')
subdir('_problem')
subdir('_solvers')
subdir('_filtering')
subdir('_first_order')
subdir('_nonlinear')
subdir('_horizon')
subdir('_batch')
