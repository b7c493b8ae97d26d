lane_builds = []
lane_flags = []
foreach name, isa : instruction_sets
  if cc.has_multi_arguments(isa[2])
    arguments = isa[2] + ['-O2', '-DHPS_ISA=' + name, '-DHPS_WIDTH=@0@'.format(isa[0])]
    arguments += cc.get_supported_arguments('-fopenmp-simd', '-Wno-pass-failed', '-Wno-maybe-uninitialized')
    lane_builds += static_library(
      name + '_lanes',
      'driver.c', 'prior.c', 'sensors.c', 'sweeps.c',
      c_args: arguments,
      dependencies: compiled,
      gnu_symbol_visibility: 'hidden',
    )
    lane_builds += static_library(
      name + '_unrolled_lanes',
      'sweeps.c',
      c_args: arguments + ['-DHPS_UNROLLED'],
      dependencies: compiled,
      gnu_symbol_visibility: 'hidden',
    )
    lane_flags += '-DHPS_HAVE_' + name.to_upper()
  endif
endforeach

py.extension_module(
  'kernel',
  'kernel.pyx', 'dispatch.c',
  c_args: lane_flags,
  link_with: lane_builds,
  subdir: 'hpsmooth/_batch',
  kwargs: extension,
)
py.extension_module('repeats', 'repeats.pyx', subdir: 'hpsmooth/_batch', kwargs: extension)
