# One static library for each instruction set, all from the same sources.
# name: [vector width, block size from which LAPACK is faster, compiler flags]
instruction_sets = {'generic': [2, 64, []]}
if host_machine.cpu_family() == 'x86_64' and cc.links(
  'int main(void) { return !__builtin_cpu_supports("avx512vl"); }',
  name: '__builtin_cpu_supports',
)
  instruction_sets += {
    'avx2': [4, 224, ['-mavx2', '-mfma']],
    'avx512': [8, 448, ['-mavx512f', '-mavx512dq', '-mavx512vl', '-mfma', '-mprefer-vector-width=512']],
  }
endif

builds = []
found = []
foreach name, isa : instruction_sets
  if cc.has_multi_arguments(isa[2])
    arguments = isa[2] + [
      '-DHPS_ISA=' + name,
      '-DHPS_WIDTH=@0@'.format(isa[0]),
      '-DHPS_CROSSOVER=@0@'.format(isa[1]),
    ] + cc.get_supported_arguments('-Wno-pass-failed')
    builds += static_library(
      name,
      'information.c', 'layout.c', 'level2.c', 'level3.c', 'passes.c', 'runs.c', 'scans.c',
      'series.c', 'table.c', 'terms.c', 'tiles.c',
      c_args: arguments,
      gnu_symbol_visibility: 'hidden',
    )
    # The unrolled sweeps are scalar on purpose: packing their numbers into vectors lengthens them.
    builds += static_library(
      name + '_small',
      'small.c',
      c_args: arguments + (checked ? [] : ['-O2']) + ['-fno-tree-vectorize'] + cc.get_supported_arguments('-fno-slp-vectorize'),
      gnu_symbol_visibility: 'hidden',
    )
    found += '-DHPS_HAVE_' + name.to_upper()
  endif
endforeach

# SciPy names BLAS's integer type from version 1.18 on.
scipy_has_blas_int = run_command(
  py, '-c',
  'import pathlib, scipy; print("blas_int" in (pathlib.Path(scipy.__file__).parent / "linalg/cython_blas.pxd").read_text())',
  check: true,
).stdout().strip() == 'True'
configure_file(
  input: 'blas_integer.pxd.in',
  output: 'blas_integer.pxd',
  configuration: {
    'DECLARATION': scipy_has_blas_int ? 'from scipy.linalg.cython_blas cimport blas_int' : 'ctypedef int blas_int',
  },
)

# A flag, since Meson refuses an include directory in a virtual environment inside the project.
numpy_headers = [
  '-I' + run_command(py, '-c', 'import numpy; print(numpy.get_include())', check: true).stdout().strip(),
  '-DNPY_NO_DEPRECATED_API=NPY_1_7_API_VERSION',
]

foreach name : ['lapack', 'memory', 'tables', 'tallies']
  py.extension_module(
    name,
    [name + '.pyx'] + (name == 'tables' ? ['dispatch.c'] : []),
    c_args: name == 'memory' ? numpy_headers : found,
    link_with: name == 'tables' ? builds : [],
    subdir: 'hpsmooth/_kernels',
    kwargs: extension,
  )
endforeach
