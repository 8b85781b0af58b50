# Defines approx-evict::approx-evict (shared) and approx-evict::static.
if(NOT TARGET approx-evict::approx-evict)
  get_filename_component(_approx_lib "${CMAKE_CURRENT_LIST_DIR}/../.." REALPATH)
  get_filename_component(_approx_include "${_approx_lib}/@INCLUDE_FROM_LIB@" ABSOLUTE)

  add_library(approx-evict::approx-evict SHARED IMPORTED)
  set_target_properties(approx-evict::approx-evict PROPERTIES
    IMPORTED_LOCATION "${_approx_lib}/libapprox_evict.so.@ABI@"
    IMPORTED_SONAME "libapprox_evict.so.@ABI@"
    INTERFACE_INCLUDE_DIRECTORIES "${_approx_include}")

  add_library(approx-evict::static STATIC IMPORTED)
  set_target_properties(approx-evict::static PROPERTIES
    IMPORTED_LOCATION "${_approx_lib}/libapprox_evict.a"
    INTERFACE_INCLUDE_DIRECTORIES "${_approx_include}"
    INTERFACE_LINK_LIBRARIES "pthread;${CMAKE_DL_LIBS};m")

  unset(_approx_lib)
  unset(_approx_include)
endif()
